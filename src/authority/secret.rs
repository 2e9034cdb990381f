//! The store's secret, from which the gateway derives its other keys.

use ring::hmac;

pub struct MasterKey(hmac::Key);

impl MasterKey {
    pub fn new(secret: &[u8]) -> Self {
        Self(hmac::Key::new(hmac::HMAC_SHA256, secret))
    }

    /// A key for `purpose` and `subject` that stays the same as long as the store does, and that
    /// nobody without the store can work out.
    pub fn derive(&self, purpose: &str, subject: &str) -> [u8; 32] {
        let mut key = [0; 32];
        key.copy_from_slice(
            hmac::sign(&self.0, format!("{purpose}\0{subject}").as_bytes()).as_ref(),
        );
        key
    }
}
