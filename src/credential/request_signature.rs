//! Verifying a request's signature (RFC 9421) and its body's digest (RFC 9530).

use std::time::Duration;

use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED, ED25519, ParsedPublicKey, VerificationAlgorithm};
use http::header::HOST;
use http::{HeaderMap, Method, Uri};
use ring::digest::{SHA256, SHA512, digest};
use sfv::{BareItem, Dictionary, InnerList, ListEntry, Parser, SerializeValue};

use crate::model::{Code, Curve, MINUTE, PublicKey, Refusal, Time};

/// How long after its `created` a signature is taken.
pub const OLDEST: Duration = MINUTE;
/// How far a client's clock may be ahead.
pub const FURTHEST_AHEAD: Duration = Duration::from_secs(30);
/// A proxy on the way may add its own.
const MOST_SIGNATURES: usize = 4;
const MOST_COMPONENTS: usize = 32;
const LONGEST_NONCE: usize = 256;
const DIGEST: &str = "content-digest";

/// A request's head, as the client sent it.
pub struct Message<'a> {
    pub method: &'a Method,
    pub uri: &'a Uri,
    pub headers: &'a HeaderMap,
}

/// What a good signature says. The body is yet to be checked.
pub struct Signed {
    pub created: Time,
    pub nonce: String,
    pub body: SignedBody,
}

/// The digests that a signature covers. With none, there must be no body.
#[derive(Default)]
pub struct SignedBody {
    sha256: Option<Vec<u8>>,
    sha512: Option<Vec<u8>>,
}

/// Whether it is a point that signatures can be verified with.
pub fn is_usable(key: &PublicKey) -> bool {
    let length = if key.curve == Curve::Ed25519 { 32 } else { 65 };
    key.point.len() == length && ParsedPublicKey::new(algorithm(key.curve).1, &key.point).is_ok()
}

pub fn verify(key: &PublicKey, message: &Message<'_>, now: Time) -> Result<Signed, Refusal> {
    let (inputs, signatures) = (dictionary(message, "signature-input")?, dictionary(message, "signature")?);
    if inputs.len() > MOST_SIGNATURES {
        return Err(invalid(format!("The request has more than {MOST_SIGNATURES} signatures. Send one.")));
    }
    let mut first_refusal = None;
    for (label, input) in &inputs {
        let verified = match (input, signatures.get(label).and_then(bytes)) {
            (ListEntry::InnerList(input), Some(signature)) => verify_one(key, message, input, signature, now),
            _ => Err(invalid("Signature-Input and Signature do not go together. Give both the same label.")),
        };
        match verified {
            Ok(signed) => return Ok(signed),
            Err(refusal) => drop(first_refusal.get_or_insert(refusal)),
        }
    }
    Err(first_refusal.unwrap_or_else(|| Code::InvalidSignature.into()))
}

impl SignedBody {
    pub fn check(&self, body: &[u8]) -> Result<(), Refusal> {
        if self.sha256.is_none() && self.sha512.is_none() && !body.is_empty() {
            return Err(invalid("The body is not signed. Send Content-Digest, and cover it with the signature."));
        }
        let is_right =
            |sent: &Option<Vec<u8>>, hash| sent.as_deref().is_none_or(|it| digest(hash, body).as_ref() == it);
        if !is_right(&self.sha256, &SHA256) || !is_right(&self.sha512, &SHA512) {
            return Err(invalid("The body does not match Content-Digest. Hash exactly the bytes that are sent."));
        }
        Ok(())
    }

    fn of(message: &Message<'_>) -> Result<Self, Refusal> {
        let sent = dictionary(message, DIGEST)?;
        let [sha256, sha512] = ["sha-256", "sha-512"].map(|name| sent.get(name).and_then(bytes).map(<[u8]>::to_vec));
        if sha256.is_none() && sha512.is_none() {
            return Err(invalid("Content-Digest has no digest that is known here. Write sha-256=:BASE64:."));
        }
        Ok(Self { sha256, sha512 })
    }
}

fn verify_one(
    key: &PublicKey,
    message: &Message<'_>,
    input: &InnerList,
    signature: &[u8],
    now: Time,
) -> Result<Signed, Refusal> {
    let (name, algorithm) = algorithm(key.curve);
    if input.params.get("alg").is_some_and(|named| named.as_str() != Some(name)) {
        return Err(invalid(format!("The signature names another algorithm than this API key's. Use {name}.")));
    }
    let created = check_times(input, now)?;
    let nonce = input.params.get("nonce").and_then(BareItem::as_str);
    let nonce = nonce.filter(|nonce| (1..=LONGEST_NONCE).contains(&nonce.len())).ok_or_else(|| {
        invalid(format!("The signature needs a nonce. Add a random one of up to {LONGEST_NONCE} characters."))
    })?;

    let (covered, mut base) = (components(input)?, Vec::new());
    for name in &covered {
        let value = component(message, name).ok_or_else(|| {
            invalid("The signature covers a component that is missing or not supported. Leave it out.")
                .with("component", *name)
        })?;
        base.extend([b"\"", name.as_bytes(), b"\": ", &value, b"\n"].concat());
    }
    let parameters = vec![ListEntry::InnerList(input.clone())].serialize_value().map_err(invalid)?;
    base.extend(format!("\"@signature-params\": {parameters}").bytes());
    if !ParsedPublicKey::new(algorithm, &key.point).is_ok_and(|key| key.verify_sig(&base, signature).is_ok()) {
        return Err(invalid(
            "The signature does not verify. Sign the request as it is sent, with this API key's private key.",
        ));
    }
    let body = if covered.contains(&DIGEST) { SignedBody::of(message)? } else { SignedBody::default() };
    Ok(Signed { created, nonce: nonce.to_owned(), body })
}

/// Returns its `created`.
fn check_times(input: &InnerList, now: Time) -> Result<Time, Refusal> {
    let time = |item: &BareItem| item.as_int().map(|seconds| Time::from_millis(seconds.saturating_mul(1000)));
    let created = input.params.get("created").and_then(time);
    let created = created.ok_or_else(|| invalid("The signature needs `created`. Give it the time in Unix seconds."))?;
    let has_expired = input.params.get("expires").is_some_and(|end| time(end).is_none_or(|end| now > end));
    if has_expired || now > created + OLDEST || created > now + FURTHEST_AHEAD {
        let message = "The signature is too old, or from the future. Check your clock, and sign each request anew.";
        return Err(invalid(message).with("now", now.seconds()));
    }
    Ok(created)
}

/// The names of what is covered, which must be enough.
fn components(input: &InnerList) -> Result<Vec<&str>, Refusal> {
    let mut names = Vec::new();
    for item in &input.items {
        let is_plain = |name: &&str| item.params.is_empty() && !name.contains(char::is_uppercase);
        match item.bare_item.as_str().filter(is_plain) {
            Some(name) if !names.contains(&name) && names.len() < MOST_COMPONENTS => names.push(name),
            _ => {
                return Err(invalid(format!(
                    "The signature's components cannot be read. Name at most {MOST_COMPONENTS}, each once, in lower case and without parameters."
                )));
            }
        }
    }
    let has = |name: &str| names.contains(&name);
    if !has("@method") || !(has("@target-uri") || (has("@authority") && has("@path") && has("@query"))) {
        return Err(invalid("The signature covers too little. Cover @method, @authority, @path and @query."));
    }
    Ok(names)
}

fn component(message: &Message<'_>, name: &str) -> Option<Vec<u8>> {
    let Message { method, uri, headers } = message;
    let target = uri.path_and_query().map_or("/", |target| target.as_str());
    let authority = || {
        let sent = headers.get(HOST).and_then(|host| host.to_str().ok()).or_else(|| Some(uri.authority()?.as_str()))?;
        Some(sent.strip_suffix(":443").unwrap_or(sent).to_ascii_lowercase())
    };
    let value = match name {
        "@method" => method.to_string(),
        "@authority" => authority()?,
        "@path" => uri.path().to_owned(),
        "@query" => format!("?{}", uri.query().unwrap_or_default()),
        // Also behind a balancer that ends TLS.
        "@scheme" => "https".to_owned(),
        "@target-uri" => format!("https://{}{target}", authority()?),
        "@request-target" => target.to_owned(),
        field_name => return field(headers, field_name),
    };
    Some(value.into_bytes())
}

/// All the lines of a field, as one.
fn field(headers: &HeaderMap, name: &str) -> Option<Vec<u8>> {
    let lines: Vec<_> = headers.get_all(name).iter().map(|line| line.as_bytes().trim_ascii()).collect();
    (!lines.is_empty()).then(|| lines.join(&b", "[..]))
}

/// Empty if the field is not there.
fn dictionary(message: &Message<'_>, name: &str) -> Result<Dictionary, Refusal> {
    Parser::parse_dictionary(&field(message.headers, name).unwrap_or_default())
        .map_err(|_| invalid(format!("The header {name} is malformed. Write it as a structured dictionary.")))
}

fn bytes(entry: &ListEntry) -> Option<&[u8]> {
    match entry {
        ListEntry::Item(item) => item.bare_item.as_byte_seq().map(Vec::as_slice),
        ListEntry::InnerList(_) => None,
    }
}

fn algorithm(curve: Curve) -> (&'static str, &'static dyn VerificationAlgorithm) {
    match curve {
        Curve::Ed25519 => ("ed25519", &ED25519),
        Curve::P256 => ("ecdsa-p256-sha256", &ECDSA_P256_SHA256_FIXED),
    }
}

fn invalid(message: impl Into<std::borrow::Cow<'static, str>>) -> Refusal {
    Code::InvalidSignature.because(message)
}
