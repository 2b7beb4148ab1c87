//! An endpoint: who may call it, and a typed handler from which its description is derived.

use bytes::Bytes;
use http::Method;
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::{Value, json};

pub use super::call::Access;
use super::call::Call;
use crate::account::{devices, passwords};
use crate::model::{Code, Outcome, Refusal, Secret};
use crate::policy::routes::Protocol;
use crate::policy::wallet_body;

pub struct Endpoint {
    pub method: Method,
    /// Under `/api/auth/`. A last segment in braces takes any value.
    pub path: &'static str,
    pub summary: &'static str,
    pub access: Access,
    /// Needs a session authenticated within `session.fresh_for`.
    pub fresh: bool,
    /// Needs wallet verification when it hands out the power to sign.
    pub confirms: bool,
    pub(super) changes: bool,
    /// Must take as long whether or not it changed anything, so it waits for no audit write.
    pub(super) discreet: bool,
    pub(super) signs_in: Option<&'static str>,
    /// Its body is a form, not JSON.
    pub(super) is_form: bool,
    /// Its refusals also have OAuth's fields, and a call that needs no session may send a form.
    pub(super) oauth: bool,
    /// Fields that a client must not believe it has set.
    pub(super) forbidden: &'static [&'static str],
    pub(super) handler: Handler,
    pub(super) input: fn(&mut SchemaGenerator) -> Schema,
    pub(super) output: fn(&mut SchemaGenerator) -> Schema,
}

pub(in crate::web) enum Input<'a> {
    Query(&'a str),
    Body(Value),
}

type Handler = Box<dyn Fn(&mut Call<'_>, Input<'_>) -> Outcome<Value> + Send + Sync>;

/// The input of a call that takes none.
#[derive(Deserialize, JsonSchema)]
pub(super) struct Nothing {}

impl Endpoint {
    pub(super) fn get<I, O>(
        path: &'static str,
        access: Access,
        handler: fn(&mut Call<'_>, I) -> Outcome<O>,
        summary: &'static str,
    ) -> Self
    where
        I: DeserializeOwned + JsonSchema + 'static,
        O: Serialize + JsonSchema + 'static,
    {
        Self {
            method: Method::GET,
            path,
            summary,
            access,
            fresh: false,
            confirms: false,
            changes: false,
            discreet: false,
            signs_in: None,
            is_form: false,
            oauth: false,
            forbidden: &[],
            handler: Box::new(move |call, input| {
                Ok(serde_json::to_value(handler(call, input.parse()?)?).map_err(anyhow::Error::from)?)
            }),
            input: I::json_schema,
            output: SchemaGenerator::subschema_for::<O>,
        }
    }

    pub(super) fn post<I, O>(
        path: &'static str,
        access: Access,
        handler: fn(&mut Call<'_>, I) -> Outcome<O>,
        summary: &'static str,
    ) -> Self
    where
        I: DeserializeOwned + JsonSchema + 'static,
        O: Serialize + JsonSchema + 'static,
    {
        Self { method: Method::POST, changes: true, ..Self::get(path, access, handler, summary) }
    }

    pub(super) fn fresh(self) -> Self {
        Self { fresh: true, ..self }
    }

    pub(super) fn confirms(self) -> Self {
        Self { confirms: true, ..self.fresh() }
    }

    pub(super) fn changes(self, changes: bool) -> Self {
        Self { changes, ..self }
    }

    pub(super) fn discreet(self) -> Self {
        Self { discreet: true, ..self }
    }

    pub(super) fn signs_in(self, method: &'static str) -> Self {
        Self { signs_in: Some(method), ..self }
    }

    pub(super) fn takes_form(self) -> Self {
        Self { is_form: true, ..self }
    }

    pub(super) fn oauth(self) -> Self {
        Self { oauth: true, ..self }
    }

    pub(super) fn forbids(self, forbidden: &'static [&'static str]) -> Self {
        Self { forbidden, ..self }
    }

    pub(super) fn takes_password(&self) -> bool {
        self.fresh && self.path.starts_with("wallet/")
    }

    pub(super) fn is_at(&self, path: &str) -> bool {
        match self.path.split_once('{') {
            Some((folder, _)) => path.strip_prefix(folder).is_some_and(|token| !token.contains('/')),
            None => path == self.path,
        }
    }

    pub(super) fn run(&self, call: &mut Call<'_>, body: &Bytes) -> Outcome<Value> {
        let request = call.request;
        if self.method == Method::POST {
            // With or without a cookie, or another site could sign a visitor in to its own account.
            request.config.server.origins.check(request.headers)?;
        }
        if self.access > Access::Anyone {
            call.admit(self.access)?;
        }
        let may_be_form = self.method == Method::POST && self.oauth && self.access == Access::Anyone;
        let input = if self.is_form || (may_be_form && is_form(call)) {
            Input::Query(std::str::from_utf8(body).map_err(|_| Refusal::invalid("body", "must be UTF-8"))?)
        } else if self.method == Method::POST {
            Input::Body(self.read_body(call, body)?)
        } else {
            Input::Query(request.query())
        };
        if self.signs_in.is_some() || self.discreet {
            // Before any guess is evaluated, and alike for every address.
            call.gateway.services.audit.check_writable()?;
        }
        if self.fresh {
            self.check_fresh(call, &input)?;
        }
        (self.handler)(call, input)
    }

    fn read_body(&self, call: &mut Call<'_>, body: &Bytes) -> Result<Value, Refusal> {
        let mut value = json!({});
        if !body.trim_ascii().is_empty() {
            let scanned = wallet_body::scan(body, Protocol::Rest)?;
            call.context.claim = scanned.claim;
            value = serde_json::from_slice(
                scanned.body.strip_prefix(wallet_body::BYTE_ORDER_MARK).unwrap_or(&scanned.body),
            )
            .map_err(|error| Code::InvalidJson.because(format!("The body is not valid JSON: {error}.")))?;
        }
        call.context.claim.add_headers(call.request.headers)?;
        let fields = value.as_object().ok_or_else(|| Refusal::invalid("body", "must be a JSON object"))?;
        match self.forbidden.iter().find(|&&field| fields.contains_key(field)) {
            Some(field) => {
                Err(Code::FieldNotAllowed.because(format!("{field} cannot be set here.")).with("field", *field))
            }
            None => Ok(value),
        }
    }

    /// The wallet calls take the password in place of a fresh session.
    fn check_fresh(&self, call: &Call<'_>, input: &Input<'_>) -> Outcome<()> {
        #[derive(Deserialize)]
        struct Proof {
            password: Option<Secret>,
        }
        let actor = call.actor()?;
        let password = match input {
            Input::Body(body) if self.takes_password() => Input::Body(body.clone()).parse::<Proof>()?.password,
            _ => None,
        };
        match password {
            Some(password) => passwords::confirm(&call.context, actor, &password).map(drop),
            None if call.request.config.session.is_fresh(&actor.session, call.request.now) => Ok(()),
            None => Err(devices::check_not_device(&actor.session).err().unwrap_or(Code::SessionNotFresh.into()).into()),
        }
    }
}

impl Input<'_> {
    pub fn parse<T: DeserializeOwned>(self) -> Result<T, Refusal> {
        match self {
            Input::Query(query) => {
                named(serde_urlencoded::Deserializer::new(url::form_urlencoded::parse(query.as_bytes())))
            }
            Input::Body(mut body) => {
                body.as_object_mut().into_iter().flat_map(|fields| fields.values_mut()).for_each(drop_point);
                named(body)
            }
        }
    }
}

fn is_form(call: &Call<'_>) -> bool {
    let kind = call.request.headers.get(http::header::CONTENT_TYPE).and_then(|kind| kind.to_str().ok());
    kind.is_some_and(|kind| kind.to_ascii_lowercase().starts_with("application/x-www-form-urlencoded"))
}

/// Tells a field that is null from one that is absent.
pub(super) fn nullable<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    deserializer: D,
) -> Result<Option<Option<T>>, D::Error> {
    Option::deserialize(deserializer).map(Some)
}

/// JSON has one kind of number, and Python writes a day's seconds as `86400.0`.
fn drop_point(field: &mut Value) {
    let is_whole = |number: &f64| number.fract() == 0.0 && (0.0..=f64::from(u32::MAX)).contains(number);
    if let Some(number) = field.as_f64().filter(is_whole) {
        *field = (number as u32).into();
    }
}

/// Deserializes with errors that name the field, in JSON's words rather than Rust's.
fn named<'de, T: Deserialize<'de>>(deserializer: impl Deserializer<'de>) -> Result<T, Refusal> {
    serde_path_to_error::deserialize(deserializer).map_err(|error| {
        let (path, message) = (error.path().to_string(), error.inner().to_string());
        if let Some(missing) = message.strip_prefix("missing field `") {
            let field = format!("{path}.{}", missing.trim_end_matches('`'));
            return Refusal::invalid(field.trim_start_matches('.'), "is required");
        }
        let problem = match message.rsplit_once(", expected ").map(|(_, expected)| expected) {
            _ if message.starts_with("unknown field") => "is not a field of this call".to_owned(),
            Some("u32" | "u64" | "usize") => "must be a whole number, 0 or more".to_owned(),
            Some("a sequence") => "must be an array".to_owned(),
            Some(expected) if expected == "a map" || expected.starts_with("struct ") => "must be an object".to_owned(),
            Some(expected) => format!("must be {expected}"),
            None => message,
        };
        Refusal::invalid(&path.chars().take(100).collect::<String>(), problem)
    })
}
