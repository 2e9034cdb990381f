//! Passwords, and the forms in which they are kept.

use std::fmt;
use std::num::NonZeroU32;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use md5::{Digest, Md5};
use ring::{digest, hmac, pbkdf2};
use serde::Deserialize;
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use super::UserName;
use crate::error::{Error, Result};

/// PostgreSQL's number of PBKDF2 rounds.
const SCRAM_ITERATIONS: NonZeroU32 = NonZeroU32::MIN.saturating_add(4095);
/// PostgreSQL's salts have 16 bytes. Every login attempt is sent the salt.
const MAX_SALT_BYTES: usize = 256;
const SCRAM_PREFIX: &str = "SCRAM-SHA-256$";

/// How clients log in. All users share one method: a per-user method would reveal who exists.
#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Eq)]
pub enum LoginMethod {
    #[default]
    #[serde(rename = "md5")]
    Md5,
    #[serde(rename = "scram-sha-256")]
    Scram,
}

impl LoginMethod {
    /// The value of the setting, and of PostgreSQL's `password_encryption`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Md5 => "md5",
            Self::Scram => "scram-sha-256",
        }
    }
}

/// A password as a statement gave it: in clear, or hashed by the client in one of PostgreSQL's
/// forms.
#[derive(Clone, PartialEq, Eq)]
pub struct Password(Zeroizing<String>);

impl Password {
    /// 22023 if `text` breaks the rule for passwords.
    pub fn new(text: &str) -> Result<Self> {
        if text.chars().count() < 4 {
            Err(Error::invalid(
                "invalid password: it must have at least 4 characters",
            ))
        } else if text.chars().any(|c| c.is_whitespace() || c == '\0') {
            Err(Error::invalid(
                "invalid password: it must not contain white space",
            ))
        } else {
            Ok(Self(Zeroizing::new(text.into())))
        }
    }

    /// The credential to store for `user`. `salt` must be random.
    pub fn credential(
        &self,
        user: &UserName,
        method: LoginMethod,
        salt: [u8; 16],
    ) -> Result<Credential> {
        let hashed = if let Some(md5) = Credential::parse_md5(&self.0) {
            Credential {
                md5: Some(md5),
                scram: None,
            }
        } else if self.0.starts_with(SCRAM_PREFIX) {
            let verifier: ScramVerifier = self.0.parse()?;
            if !verifier.is_usable() {
                return Err(Error::invalid(format!(
                    "invalid password: a verifier's salt must not be longer than {MAX_SALT_BYTES} bytes"
                )));
            }
            Credential {
                md5: None,
                scram: Some(verifier),
            }
        } else {
            let md5 = (method == LoginMethod::Md5).then(|| md5_of(&self.0, user));
            return Ok(Credential {
                md5,
                scram: Some(ScramVerifier::new(&self.0, &salt, SCRAM_ITERATIONS)),
            });
        };
        if hashed.serves(method) {
            return Ok(hashed);
        }
        let method = method.name();
        Err(Error::invalid(format!(
            "invalid password: its hash is of no use for {method} logins (setting login.method)"
        ))
        .with_hint(format!(
            "Give the password in clear, or hashed for {method}."
        )))
    }
}

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Password(..)")
    }
}

/// The stored hashes of a password. With MD5 logins both hashes are stored, so that a later move to
/// SCRAM locks nobody out. A user with neither cannot log in.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Credential {
    /// MD5 of the password followed by the user's name.
    pub md5: Option<[u8; 16]>,
    pub scram: Option<ScramVerifier>,
}

impl Credential {
    /// Reads PostgreSQL's form: `md5` and 32 lower-case hexadecimal digits.
    pub fn parse_md5(text: &str) -> Option<[u8; 16]> {
        let digits = text
            .strip_prefix("md5")
            .filter(|digits| !digits.contains(|c: char| c.is_ascii_uppercase()))?;
        hex::decode(digits).ok()?.try_into().ok()
    }

    /// The MD5 form as PostgreSQL writes it.
    pub fn md5_text(&self) -> Option<String> {
        self.md5.map(|md5| format!("md5{}", hex::encode(md5)))
    }

    /// Whether a login by `method` can be checked.
    pub fn serves(&self, method: LoginMethod) -> bool {
        match method {
            LoginMethod::Md5 => self.md5.is_some(),
            LoginMethod::Scram => self.scram.is_some(),
        }
    }

    /// Whether `password` matches this credential.
    pub fn is_of(&self, password: &str, user: &UserName) -> bool {
        self.md5
            .is_some_and(|md5| md5.ct_eq(&md5_of(password, user)).into())
            || self.scram.as_ref().is_some_and(|kept| {
                kept.stored_key
                    .ct_eq(&ScramVerifier::new(password, &kept.salt, kept.iterations).stored_key)
                    .into()
            })
    }
}

impl fmt::Debug for Credential {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Credential(..)")
    }
}

/// What a server keeps for SCRAM-SHA-256 (RFC 5802, section 3). It prints and parses in
/// PostgreSQL's form.
#[derive(Clone, PartialEq, Eq)]
pub struct ScramVerifier {
    pub iterations: NonZeroU32,
    pub salt: Vec<u8>,
    pub stored_key: [u8; 32],
    pub server_key: [u8; 32],
}

impl ScramVerifier {
    fn new(password: &str, salt: &[u8], iterations: NonZeroU32) -> Self {
        // As in PostgreSQL, a password that SASLprep refuses is used as it is.
        let prepared = stringprep::saslprep(password).unwrap_or(password.into());
        let mut salted = Zeroizing::new([0; 32]);
        pbkdf2::derive(
            pbkdf2::PBKDF2_HMAC_SHA256,
            iterations,
            salt,
            prepared.as_bytes(),
            &mut *salted,
        );
        let key = hmac::Key::new(hmac::HMAC_SHA256, &*salted);
        let mut stored_key = [0; 32];
        let mut server_key = [0; 32];
        stored_key.copy_from_slice(
            digest::digest(&digest::SHA256, hmac::sign(&key, b"Client Key").as_ref()).as_ref(),
        );
        server_key.copy_from_slice(hmac::sign(&key, b"Server Key").as_ref());
        Self {
            iterations,
            salt: salt.into(),
            stored_key,
            server_key,
        }
    }

    /// Whether a login can be checked against it. A store may hold one for which that is not so.
    pub fn is_usable(&self) -> bool {
        self.salt.len() <= MAX_SALT_BYTES
    }

    /// A verifier that looks like a real one and matches no password.
    pub fn decoy(salt: [u8; 16]) -> Self {
        Self {
            iterations: SCRAM_ITERATIONS,
            salt: salt.into(),
            stored_key: [0; 32],
            server_key: [0; 32],
        }
    }
}

impl FromStr for ScramVerifier {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let parse = || {
            let (rounds, keys) = text.strip_prefix(SCRAM_PREFIX)?.split_once('$')?;
            let (iterations, salt) = rounds.split_once(':')?;
            let (stored_key, server_key) = keys.split_once(':')?;
            Some(Self {
                iterations: iterations.parse().ok()?,
                salt: BASE64.decode(salt).ok()?,
                stored_key: BASE64.decode(stored_key).ok()?.try_into().ok()?,
                server_key: BASE64.decode(server_key).ok()?.try_into().ok()?,
            })
        };
        parse().ok_or_else(|| {
            Error::invalid(
                "invalid password: it starts like a SCRAM-SHA-256 verifier but is not one",
            )
        })
    }
}

impl fmt::Display for ScramVerifier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [salt, stored, server] =
            [&*self.salt, &self.stored_key, &self.server_key].map(|part| BASE64.encode(part));
        write!(
            f,
            "{SCRAM_PREFIX}{}:{salt}${stored}:{server}",
            self.iterations
        )
    }
}

fn md5_of(password: &str, user: &UserName) -> [u8; 16] {
    Md5::new()
        .chain_update(password)
        .chain_update(user.as_str())
        .finalize()
        .into()
}
