//! The MD5 and SCRAM-SHA-256 exchanges. An unknown user goes through the same steps as a known one.

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use bytes::{Bytes, BytesMut};
use md5::{Digest, Md5};
use pgwire::messages::startup::Authentication;
use ring::{digest, hmac};
use subtle::ConstantTimeEq;

use crate::authority::{Credential, LoginMethod, ScramVerifier};
use crate::error::{Error, Result};
use crate::gateway::Gateway;
use crate::protocol::request::Fields;
use crate::protocol::{Wire, hung_up, reply, request};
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
    let kept =
        gateway.live.read(|policy| policy.user(user).map(|user| user.credential.clone())).unwrap_or_default();
    match gateway.config.login.method {
        LoginMethod::Md5 => md5(wire, kept.md5).await,
        LoginMethod::Scram => {
            // The decoy's salt is the same at every attempt, as a real user's is.
            let salt = gateway
                .live
                .master_key()
                .derive("decoy salt", user)
                .first_chunk()
                .copied()
                .unwrap_or_default();
            scram(wire, kept.scram.unwrap_or(ScramVerifier::decoy(salt))).await
        }
    }
}

async fn md5(wire: &mut Wire, kept: Option<[u8; 16]>) -> Result<Proof> {
    let salt = random::bytes::<4>()?;
    let answer = exchange(wire, Authentication::MD5Password(salt.into())).await?;
    let digest = Md5::new().chain_update(hex::encode(kept.unwrap_or_default())).chain_update(salt).finalize();
    let right = bool::from(answer.ct_eq(format!("md5{}\0", hex::encode(digest)).as_bytes()));
    Ok(kept.filter(|_| right).map_or(Proof::None, Proof::Md5))
}

/// RFC 5802, section 5, without channel binding.
async fn scram(wire: &mut Wire, verifier: ScramVerifier) -> Result<Proof> {
    let malformed = || Error::protocol("malformed SCRAM message");
    let initial = exchange(wire, Authentication::SASL(vec![MECHANISM.into()])).await?;
    let mut fields = Fields(&initial);
    if fields.text()? != MECHANISM {
        return Err(Error::protocol(format!("the only SASL mechanism is {MECHANISM}")));
    }
    let client_first = request::utf8(fields.value()?.ok_or_else(malformed)?)?;
    let (binding, bare) = client_first
        .split_at_checked(3)
        .filter(|(binding, _)| matches!(*binding, "n,," | "y,,"))
        .ok_or_else(malformed)?;
    let client_nonce = bare
        .strip_prefix("n=")
        .and_then(|rest| rest.split(',').nth(1)?.strip_prefix("r="))
        .ok_or_else(malformed)?;
    let nonce = format!("{client_nonce}{}", BASE64.encode(random::bytes::<18>()?));
    let server_first = format!("r={nonce},s={},i={}", BASE64.encode(&verifier.salt), verifier.iterations);

    let client_final = exchange(wire, Authentication::SASLContinue(server_first.clone().into())).await?;
    let (without_proof, proof) = request::utf8(&client_final)?.rsplit_once(",p=").ok_or_else(malformed)?;
    let expected = [format!("c={}", BASE64.encode(binding)), format!("r={nonce}")];
    let proof = BASE64
        .decode(proof)
        .ok()
        .filter(|proof| proof.len() == 32 && without_proof.split(',').take(2).eq(&expected));
    let transcript = format!("{bare},{server_first},{without_proof}");
    let sign = |key: &[u8]| hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), transcript.as_bytes());
    let client_key: Vec<u8> = proof
        .ok_or_else(malformed)?
        .iter()
        .zip(sign(&verifier.stored_key).as_ref())
        .map(|(a, b)| a ^ b)
        .collect();
    let right = bool::from(digest::digest(&digest::SHA256, &client_key).as_ref().ct_eq(&verifier.stored_key));
    let last = format!("v={}", BASE64.encode(sign(&verifier.server_key)));
    Ok(if right { Proof::Scram(verifier, last) } else { Proof::None })
}

/// Sends a challenge and reads the answer, which must be the client's next message.
async fn exchange(wire: &mut Wire, challenge: Authentication) -> Result<Bytes> {
    reply::message(&mut wire.output, challenge);
    wire.flush().await?;
    loop {
        match wire.input.next_frame()? {
            Some(frame) if frame.tag == b'p' || frame.body.is_err() => return frame.body,
            Some(frame) if frame.tag == b'X' => {
                return Err(hung_up(std::io::ErrorKind::UnexpectedEof.into()));
            }
            Some(_) => return Err(Error::protocol("expected a password message")),
            None => wire.fill().await?,
        }
    }
}
