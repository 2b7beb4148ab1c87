//! The outbound client, as instant-acme wants one.

use std::pin::Pin;
use std::time::Duration;

use anyhow::{Result, ensure};
use bytes::Bytes;
use http::Request;
use http_body_util::BodyExt;
use instant_acme::{BodyWrapper, BytesResponse, Error, HttpClient};
use url::{Origin, Url};

use crate::config::Acme;
use crate::outbound::{Bounds, Client, Peer};

const BOUNDS: Bounds = Bounds { deadline: Duration::from_secs(30), largest_answer: 1 << 20 };

#[derive(Clone)]
pub(super) struct Authority {
    client: Client,
    origin: Origin,
}

impl Authority {
    pub fn new(acme: &Acme) -> Result<Self> {
        let client = Client::new(Peer { ca: &acme.ca, ..Peer::default() })?;
        Ok(Self { client, origin: Url::parse(&acme.directory)?.origin() })
    }

    async fn ask(self, request: Request<BodyWrapper<Bytes>>) -> Result<BytesResponse> {
        // The authority's answers name every further address, and only the config may name a host to call.
        let origin = Url::parse(&request.uri().to_string())?.origin();
        ensure!(
            origin == self.origin,
            "it points to {}, which is not tls.acme.directory",
            origin.ascii_serialization()
        );
        let (head, body) = request.into_parts();
        let request = Request::from_parts(head, body.collect().await?.to_bytes());
        let reads_directory = request.method() == http::Method::GET;
        let (parts, body) = self.client.send(request, BOUNDS).await?.into_parts();
        // instant-acme would only say that a balancer's error page is not JSON.
        let is_problem = !reads_directory && serde_json::from_slice::<instant_acme::Problem>(&body).is_ok();
        ensure!(parts.status.is_success() || is_problem, "it answered {}", parts.status);
        ensure!(!reads_directory || body.trim_ascii_start().starts_with(b"{"), "it is not an ACME directory");
        Ok(BytesResponse { parts, body: Box::new(body) })
    }
}

impl HttpClient for Authority {
    fn request(
        &self,
        request: Request<BodyWrapper<Bytes>>,
    ) -> Pin<Box<dyn Future<Output = Result<BytesResponse, Error>> + Send>> {
        let asking = self.clone().ask(request);
        Box::pin(async { asking.await.map_err(|error| Error::Other(format!("{error:#}").into())) })
    }
}
