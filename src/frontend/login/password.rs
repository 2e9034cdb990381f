//! The MD5 and SCRAM-SHA-256 exchanges. An unknown user goes through the same steps as a known one.

use bytes::{Bytes, BytesMut};
use md5::{Digest, Md5};
use pgwire::api::auth::sasl::scram::{ScramSecret, ScramServerAuth};
use pgwire::error::PgWireError;
use pgwire::messages::startup::Authentication;
use subtle::ConstantTimeEq;

use crate::authority::{Credential, LoginMethod, ScramVerifier};
use crate::error::{Error, Result};
use crate::gateway::Gateway;
use crate::protocol::fields::FieldReader;
use crate::protocol::tag::client;
use crate::protocol::{Wire, client_lost, reply};
use crate::random;

const MECHANISM: &str = "SCRAM-SHA-256";

/// What a client's answer showed it to know, if anything.
pub enum Proof {
    None,
    Md5([u8; 16]),
    /// With the server's last message.
    Scram(ScramVerifier, String),
}

impl Proof {
    /// Whether this proves `credential`, which may have changed since the exchange began.
    pub fn holds_for(&self, credential: &Credential) -> bool {
        match self {
            Self::None => false,
            Self::Md5(proven) => credential.md5.as_ref() == Some(proven),
            Self::Scram(proven, _) => credential.scram.as_ref() == Some(proven),
        }
    }

    /// Writes what is left of the exchange, for a client that is let in.
    pub fn conclude(self, out: &mut BytesMut) {
        if let Self::Scram(_, last) = self {
            reply::message(out, Authentication::SASLFinal(last.into()));
        }
    }
}

/// Challenges the client to prove the password of `user`.
pub async fn ask(gateway: &Gateway, wire: &mut Wire, user: &str) -> Result<Proof> {
    gateway.live.ready().await?;
    let user_entry = gateway.live.read(|policy| policy.user(user).cloned()).ok();
    let kept = user_entry.as_ref().map(|entry| &entry.credential);
    match gateway.config.login.method {
        LoginMethod::Md5 => md5(wire, kept.and_then(|kept| kept.md5)).await,
        LoginMethod::Scram => {
            // The decoy's salt is the same at every attempt, as a real user's is.
            let salt = gateway
                .live
                .master_key()
                .derive("decoy salt", user)
                .first_chunk()
                .copied()
                .unwrap_or_default();
            let verifier = kept.and_then(|kept| kept.scram.as_ref());
            let verifier = verifier.filter(|verifier| verifier.is_usable()).cloned();
            scram(wire, verifier.unwrap_or(ScramVerifier::decoy(salt))).await
        }
    }
}

async fn md5(wire: &mut Wire, kept: Option<[u8; 16]>) -> Result<Proof> {
    let salt = random::bytes::<4>()?;
    let answer = exchange(wire, Authentication::MD5Password(salt.into())).await?;
    let digest = Md5::new()
        .chain_update(hex::encode(kept.unwrap_or_default()))
        .chain_update(salt)
        .finalize();
    let right = bool::from(answer.ct_eq(format!("md5{}\0", hex::encode(digest)).as_bytes()));
    Ok(kept.filter(|_| right).map_or(Proof::None, Proof::Md5))
}

/// RFC 5802, without channel binding.
async fn scram(wire: &mut Wire, verifier: ScramVerifier) -> Result<Proof> {
    let malformed = || Error::protocol("malformed SCRAM message");
    let initial = exchange(wire, Authentication::SASL(vec![MECHANISM.into()])).await?;
    let mut fields = FieldReader(&initial);
    if fields.text()? != MECHANISM {
        return Err(Error::protocol(format!(
            "the only SASL mechanism is {MECHANISM}"
        )));
    }
    let client_first = match fields.value()? {
        Some(first) => first.into(),
        // A client may leave its first message out, and is then asked with an empty challenge.
        None => exchange(wire, Authentication::SASLContinue(Bytes::new())).await?,
    };
    let secret = ScramSecret::Verifier {
        salt: verifier.salt.clone(),
        iterations: verifier.iterations.get() as usize,
        stored_key: verifier.stored_key.into(),
        server_key: verifier.server_key.into(),
    };
    let (server_first, server) = ScramServerAuth::new()
        .on_client_first_message_with_secret(&client_first, secret)
        .map_err(|_| malformed())?;
    let client_final = exchange(wire, Authentication::SASLContinue(server_first.into())).await?;
    match server.on_client_final_message(&client_final) {
        Ok(server_final) => Ok(Proof::Scram(verifier, server_final)),
        Err(PgWireError::InvalidPassword(_)) => Ok(Proof::None),
        Err(_) => Err(malformed()),
    }
}

/// Sends a challenge and reads the answer, which must be the client's next message.
async fn exchange(wire: &mut Wire, challenge: Authentication) -> Result<BytesMut> {
    reply::message(&mut wire.output, challenge);
    wire.flush().await?;
    loop {
        match wire.next_frame()? {
            Some(frame) if frame.tag == client::PASSWORD || frame.bytes.is_err() => {
                return frame.into_body();
            }
            Some(frame) if frame.tag == client::TERMINATE => {
                return Err(client_lost(std::io::ErrorKind::UnexpectedEof.into()));
            }
            Some(_) => return Err(Error::protocol("expected a password message")),
            None => wire.fill().await?,
        }
    }
}
