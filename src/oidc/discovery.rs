//! What a provider says about itself.

use anyhow::{Result, ensure};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde::Deserialize;
use url::Url;

use super::{Attempt, Wishes};
use crate::config::{Provider, is_private};
use crate::credential::sha256;

#[derive(Debug, Deserialize)]
pub(super) struct Discovery {
    pub issuer: String,
    authorization_endpoint: String,
    pub token_endpoint: String,
    pub jwks_uri: String,
    pub userinfo_endpoint: Option<String>,
    scopes_supported: Option<Vec<String>>,
    token_endpoint_auth_methods_supported: Option<Vec<String>>,
    id_token_signing_alg_values_supported: Option<Vec<String>>,
    #[serde(default)]
    pub authorization_response_iss_parameter_supported: bool,
}

impl Discovery {
    pub fn check(&self, provider: &Provider) -> Result<()> {
        ensure!(
            self.issuer.trim_end_matches('/') == provider.issuer,
            "it calls itself {:.200}; if that is the provider, write it in `issuer`",
            self.issuer
        );
        // A provider elsewhere does not get to name the plain ports of this machine.
        let fits = |url: Url| is_private(&url) && (url.scheme() == "https" || provider.issuer.starts_with("http:"));
        let named = [&self.authorization_endpoint, &self.token_endpoint, &self.jwks_uri];
        for address in named.into_iter().chain(&self.userinfo_endpoint) {
            ensure!(Url::parse(address).is_ok_and(fits), "it names {address:.200}, which is not an https URL");
        }
        Ok(())
    }

    pub fn authorization_url(&self, provider: &Provider, attempt: &Attempt<'_>, wishes: &Wishes<'_>) -> String {
        let (scope, acr) = (self.scopes(provider).join(" "), provider.mfa.acr.join(" "));
        let challenge = BASE64_URL_SAFE_NO_PAD.encode(sha256(attempt.verifier.expose().as_bytes()));
        let max_age = wishes.max_age.to_string();
        let parameters = [
            ("response_type", "code"),
            ("client_id", provider.client_id.as_str()),
            ("redirect_uri", attempt.redirect_uri),
            ("scope", scope.as_str()),
            ("state", wishes.state),
            ("nonce", attempt.nonce),
            ("code_challenge", challenge.as_str()),
            ("code_challenge_method", "S256"),
            ("max_age", max_age.as_str()),
            // Google knows no such prompt.
            ("prompt", if wishes.max_age == 0 && !provider.is_google() { "login" } else { "" }),
            ("acr_values", acr.as_str()),
            ("login_hint", wishes.login_hint.unwrap_or_default()),
        ];
        let given = parameters.into_iter().filter(|(_, value)| !value.is_empty());
        let query = url::form_urlencoded::Serializer::new(String::new()).extend_pairs(given).finish();
        let joint = if self.authorization_endpoint.contains('?') { '&' } else { '?' };
        format!("{}{joint}{query}", self.authorization_endpoint)
    }

    pub fn signs_with(&self, algorithm: &str) -> bool {
        match &self.id_token_signing_alg_values_supported {
            None => algorithm == "RS256",
            listed => lists(listed, algorithm),
        }
    }

    pub fn wants_secret_in_body(&self) -> bool {
        let methods = &self.token_endpoint_auth_methods_supported;
        lists(methods, "client_secret_post") && !lists(methods, "client_secret_basic")
    }

    /// Providers refuse a scope that they do not know, and `groups` is no standard one.
    fn scopes<'a>(&self, provider: &'a Provider) -> Vec<&'a str> {
        let mut scopes = vec!["openid"];
        match &provider.scopes {
            Some(named) => scopes.extend(named.iter().map(String::as_str).filter(|&scope| scope != "openid")),
            None => {
                scopes.extend(["email", "profile"]);
                scopes.extend((provider.reads_groups() && lists(&self.scopes_supported, "groups")).then_some("groups"));
            }
        }
        scopes
    }
}

fn lists(values: &Option<Vec<String>>, wanted: &str) -> bool {
    values.iter().flatten().any(|value| value == wanted)
}
