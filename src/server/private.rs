//! The two plain-HTTP listeners: metrics and health, and the redirect to HTTPS, which also answers ACME.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::response::Redirect;
use axum::routing::get;
use http::header::{CONTENT_TYPE, HOST};
use http::uri::Authority;
use http::{HeaderMap, StatusCode, Uri};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use super::tls::Certificates;
use crate::proxy::Proxy;

/// These listeners must not use up the descriptors that the proxy needs.
const MOST_CONNECTIONS: usize = 256;

pub(super) async fn serve(listener: TcpListener, proxy: Arc<Proxy>) {
    let metrics = async |State(proxy): State<Arc<Proxy>>| {
        drop(check_ready(&proxy).await);
        let text = proxy.gateway.services.metrics.render().map_err(|_| StatusCode::INTERNAL_SERVER_ERROR);
        text.map(|text| ([(CONTENT_TYPE, prometheus::TEXT_FORMAT)], text))
    };
    let ready = async |State(proxy): State<Arc<Proxy>>| match check_ready(&proxy).await {
        Ok(()) => (StatusCode::OK, "ready\n".to_owned()),
        Err(cause) => (StatusCode::SERVICE_UNAVAILABLE, format!("not ready: {cause:#}\n")),
    };
    let router =
        Router::new().route("/metrics", get(metrics)).route("/healthz", get("ok\n")).route("/readyz", get(ready));
    accept(listener, router.with_state(Arc::clone(&proxy)), proxy).await;
}

/// To the public URL, or to a host that has routes of its own; never to another that the client named.
pub(super) async fn redirect(listener: TcpListener, proxy: Arc<Proxy>, certificates: Arc<Certificates>) {
    let onward = async |State(proxy): State<Arc<Proxy>>, headers: HeaderMap, uri: Uri| {
        let target = uri.path_and_query().map(|target| target.as_str()).filter(|target| target.starts_with('/'));
        let config = &proxy.site().config;
        let named = headers.get(HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
        let host = named.and_then(|named| config.hosts.find(named.host().as_bytes())).filter(|_| config.hosts.differ());
        Redirect::permanent(&format!(
            "{}{}",
            host.map_or(config.public_url(), |host| &host.origins.own),
            target.unwrap_or("/")
        ))
    };
    let answer = move |proxy: State<Arc<Proxy>>, headers: HeaderMap, uri: Uri| {
        let proof = uri.path().strip_prefix("/.well-known/acme-challenge/").and_then(|token| certificates.proof(token));
        async move { if let Some(proof) = proof { Ok(proof) } else { Err(onward(proxy, headers, uri).await) } }
    };
    accept(listener, Router::new().fallback(answer).with_state(Arc::clone(&proxy)), proxy).await;
}

async fn check_ready(proxy: &Arc<Proxy>) -> anyhow::Result<()> {
    let checked = Arc::clone(proxy);
    let result = tokio::task::spawn_blocking(move || {
        let services = &checked.gateway.services;
        anyhow::ensure!(!checked.is_draining(), "shutting down");
        anyhow::ensure!(!services.audit.is_failing(), "the audit log cannot be written");
        services.store.check_ready()?;
        // Sets their gauge, also on a node that nobody asks to sign.
        checked.gateway.gate.freezes.get().map(drop)
    })
    .await?;
    proxy.gateway.services.metrics.ready.set(result.is_ok().into());
    result
}

async fn accept(listener: TcpListener, router: Router, proxy: Arc<Proxy>) {
    let places = Arc::new(Semaphore::new(MOST_CONNECTIONS));
    while let Ok(place) = Arc::clone(&places).acquire_owned().await {
        let Ok((socket, _)) = listener.accept().await else {
            tokio::time::sleep(std::time::Duration::from_millis(50)).await;
            continue;
        };
        let (service, patience) = (TowerToHyperService::new(router.clone()), proxy.site().config.limits.header_timeout);
        tokio::spawn(async move {
            let mut http = http1::Builder::new();
            http.timer(TokioTimer::new()).header_read_timeout(patience).keep_alive(false).max_buf_size(64 << 10);
            drop((http.serve_connection(TokioIo::new(socket), service).await, place));
        });
    }
}
