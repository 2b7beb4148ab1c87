//! Encryption and keyed hashes for everything secret that the store holds.
//!
//! The key file encrypts one random data key, which lives in the store and protects the records.
//! Keyed hashes cannot be redone without their secrets, so it is the key file that rotates.

use anyhow::{Context, anyhow};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use chacha20poly1305::aead::{Aead, KeyInit, Payload};
use chacha20poly1305::{XChaCha20Poly1305, XNonce};
use ring::hmac;
use zeroize::Zeroizing;

use super::{random, sha256};
use crate::model::{Digest, Sealed};

pub struct Keyring {
    cipher: XChaCha20Poly1305,
    hashing: hmac::Key,
}

/// What a secret is for. It is part of every hash and ciphertext, together with the owner, so a
/// value copied to another field or account is worthless there.
#[derive(Clone, Copy, Debug)]
pub enum Use {
    DataKey,
    SigningKey,
    Password,
    Session,
    HostCookie,
    ApiKey,
    Ticket,
    Invitation,
    TrustedDevice,
    KnownDevice,
    DeviceCode,
    UserCode,
    UnknownName,
    PasskeyChallenge,
    SsoFlow,
    AccountTotp,
    BackupCode,
    WalletPin,
    WalletTotp,
    RecoveryCode,
    HeldRequest,
    ApprovalKeyChallenge,
    Audit,
    Backup,
    Import,
    AcmeAccount,
    AcmeProof,
    Certificate,
    PageStorage,
}

const NONCE_LENGTH: usize = 24;

impl Keyring {
    pub fn new(key: &[u8]) -> Self {
        let root = hmac::Key::new(hmac::HMAC_SHA256, key);
        let derive = |label: &str| {
            let mut derived = Zeroizing::new([0; 32]);
            derived.copy_from_slice(hmac::sign(&root, label.as_bytes()).as_ref());
            derived
        };
        Self {
            cipher: XChaCha20Poly1305::new(&(*derive("encryption")).into()),
            hashing: hmac::Key::new(hmac::HMAC_SHA256, &derive("hashing")[..]),
        }
    }

    pub fn seal(&self, purpose: Use, owner: &str, secret: &[u8]) -> anyhow::Result<Sealed> {
        let nonce = random::bytes::<NONCE_LENGTH>();
        let payload = Payload { msg: secret, aad: &context(purpose, owner) };
        let encrypted = self.cipher.encrypt(&nonce.into(), payload).map_err(|_| anyhow!("encryption failed"))?;
        Ok(Sealed(BASE64_URL_SAFE_NO_PAD.encode([&nonce[..], &encrypted].concat())))
    }

    pub fn open(&self, purpose: Use, owner: &str, sealed: &Sealed) -> anyhow::Result<Zeroizing<Vec<u8>>> {
        let open = || {
            let bytes = BASE64_URL_SAFE_NO_PAD.decode(&sealed.0).ok()?;
            let (nonce, encrypted) = bytes.split_first_chunk::<NONCE_LENGTH>()?;
            self.cipher.decrypt(&XNonce::from(*nonce), Payload { msg: encrypted, aad: &context(purpose, owner) }).ok()
        };
        open().map(Zeroizing::new).with_context(|| format!("a stored {} does not decrypt", purpose.label()))
    }

    pub fn digest(&self, purpose: Use, owner: &str, secret: &[u8]) -> Digest {
        let mut hash = self.hasher(purpose, owner);
        hash.update(secret);
        Digest(BASE64_URL_SAFE_NO_PAD.encode(hash.sign()))
    }

    /// The digest by which a random token is looked up. It is taken over the token's SHA-256,
    /// which is all that the cache, or a database being imported, has.
    pub fn lookup(&self, purpose: Use, token: &str) -> Digest {
        self.digest(purpose, "", &sha256(token.as_bytes()))
    }

    /// A keyed hash for input that arrives in pieces.
    pub fn hasher(&self, purpose: Use, owner: &str) -> hmac::Context {
        let mut hash = hmac::Context::with_key(&self.hashing);
        hash.update(&context(purpose, owner));
        hash
    }
}

fn context(purpose: Use, owner: &str) -> Vec<u8> {
    format!("{}:{}:{owner}:", purpose.label(), owner.len()).into_bytes()
}

impl Use {
    /// Part of the stored format: never change one.
    fn label(self) -> &'static str {
        match self {
            Use::DataKey => "data key",
            Use::SigningKey => "signing key",
            Use::Password => "password hash",
            Use::Session => "session",
            Use::HostCookie => "host cookie",
            Use::ApiKey => "api key",
            Use::Ticket => "ticket",
            Use::Invitation => "invitation",
            Use::TrustedDevice => "trusted device",
            Use::KnownDevice => "known device",
            Use::DeviceCode => "device code",
            Use::UserCode => "user code",
            Use::UnknownName => "unknown name",
            Use::PasskeyChallenge => "passkey challenge",
            Use::SsoFlow => "single sign-on",
            Use::AccountTotp => "account totp secret",
            Use::BackupCode => "backup code",
            Use::WalletPin => "wallet pin",
            Use::WalletTotp => "wallet totp secret",
            Use::RecoveryCode => "recovery code",
            Use::HeldRequest => "held request",
            Use::ApprovalKeyChallenge => "approval key challenge",
            Use::Audit => "audit record",
            Use::AcmeAccount => "acme account",
            Use::AcmeProof => "acme challenge",
            Use::Certificate => "certificate",
            Use::Backup => "backup",
            Use::Import => "import receipt",
            Use::PageStorage => "page storage",
        }
    }
}
