//! One user cannot take the gateway from the others.

mod loads;
