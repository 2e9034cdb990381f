//! The OIDs of schemas, tables and roles. Each is made from a name, so that it is the same in every
//! query and for every user. Where two collide, the later one takes the next that is free.

use std::collections::BTreeMap;

use md5::{Digest, Md5};

use crate::budget::Reservation;
use crate::error::Result;
use crate::path::Pattern;

pub const ROOT_OID: i64 = 10;
pub const CATALOG_OID: i64 = 11;
/// PostgreSQL keeps the OIDs below this for itself.
pub const FIRST_OID: i64 = 16_384;
/// How many tables that it has looked up a connection remembers.
const REMEMBERED_TABLES: usize = 256;

/// The devices behind some OIDs that one connection was given. An OID cannot be turned back into a
/// name, so without this each query by OID would have to list every table.
///
/// It tells only where to look. Whether a table exists and may be seen is found out anew each time.
#[derive(Default)]
pub struct KnownOids(BTreeMap<i64, KnownOid>);

struct KnownOid {
    device: Pattern,
    /// Such an entry is never forgotten: looked up alone, the table might get the other one's OID.
    has_collided: bool,
    _memory: Reservation,
}

impl KnownOids {
    pub(super) fn device(&self, oid: i64) -> Option<&Pattern> {
        self.0.get(&oid).map(|known| &known.device)
    }

    /// The OID of a device's table. `listed` gives the device that has an OID in this query.
    pub(super) fn assign<'a>(
        &mut self,
        device: &Pattern,
        listed: impl Fn(i64) -> Option<&'a Pattern>,
    ) -> Result<i64> {
        let first = hashed(&format!("table {device}"));
        let mut oid = first;
        while let Some(other) = listed(oid).or(self.device(oid))
            && other != device
        {
            self.insert(oid, other.clone(), true)?;
            oid += 1;
        }
        if oid != first {
            self.insert(oid, device.clone(), true)?;
        }
        Ok(oid)
    }

    pub(super) fn remember(&mut self, oid: i64, device: &Pattern) -> Result<()> {
        if self.0.contains_key(&oid) {
            return Ok(());
        }
        if self.0.len() >= REMEMBERED_TABLES {
            self.0.retain(|_, known| known.has_collided);
        }
        self.insert(oid, device.clone(), false)
    }

    fn insert(&mut self, oid: i64, device: Pattern, has_collided: bool) -> Result<()> {
        let known = KnownOid {
            _memory: Reservation::default().keep(2 * size_of::<KnownOid>() + device.bytes())?,
            device,
            has_collided,
        };
        self.0.insert(oid, known);
        Ok(())
    }
}

/// The OID for `name` that is not yet among `taken`.
pub fn free_oid<T>(name: &str, taken: &BTreeMap<i64, T>) -> i64 {
    let mut oid = hashed(name);
    while taken.contains_key(&oid) {
        oid += 1;
    }
    oid
}

fn hashed(name: &str) -> i64 {
    let digest = Md5::digest(name);
    let hash = (digest.iter().take(4)).fold(0, |hash, byte| hash << 8 | i64::from(*byte));
    FIRST_OID + hash % 2_000_000_000
}
