//! What the gateway answers by itself: the account API, the pages and refusals. It translates
//! between HTTP and the account code, and decides nothing of its own.

pub mod api;
pub mod backend_hand_over;
pub mod console;
pub mod cors;
pub mod hand_over;
pub mod hosts;
pub mod own;
pub mod pages;
pub mod refusal;

use std::net::IpAddr;

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, LOCATION, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderMap, HeaderValue, Method, StatusCode};

use crate::config::Config;
use crate::model::{Time, text};
use crate::policy::hosts::Arrival;

pub type Reply = http::Response<Bytes>;

pub struct Request<'a> {
    pub id: &'a str,
    pub config: &'a Config,
    pub arrival: Arrival<'a>,
    pub method: &'a Method,
    /// The path that was judged.
    pub path: &'a str,
    /// The path and query exactly as they were sent.
    pub target: &'a str,
    pub headers: &'a HeaderMap,
    pub client: IpAddr,
    pub now: Time,
}

impl Request<'_> {
    pub fn query(&self) -> &str {
        self.target.split_once('?').map_or("", |(_, query)| query)
    }
}

/// An answer that nobody may cache or sniff.
pub fn reply(status: StatusCode, content_type: &'static str, body: impl Into<Bytes>) -> Reply {
    let mut reply = Reply::new(body.into());
    *reply.status_mut() = status;
    let headers = reply.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    reply
}

pub fn json(status: StatusCode, body: &serde_json::Value) -> Reply {
    reply(status, "application/json", text::safe_json(body.to_string()))
}

/// `location` must be one of the gateway's own making, or a checked return address.
pub fn redirect(location: &str) -> Reply {
    let mut reply = reply(StatusCode::FOUND, "text/plain", "");
    let location = percent_encoding::utf8_percent_encode(location, percent_encoding::CONTROLS).to_string();
    reply.headers_mut().insert(LOCATION, location.try_into().unwrap_or(HeaderValue::from_static("/")));
    reply
}
