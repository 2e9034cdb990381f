//! Tests of the parts without sockets. Those with a scripted or a real server are in
//! `tests/gateway/iotdb`.

mod replies;
mod tablets;
