//! Pingora's stock proxy with a hashed key looked up in a set, on one thread without work stealing.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::path::Path;

use async_trait::async_trait;
use dalp_gateway::credential::sha256;
use pingora::listeners::tls::TlsSettings;
use pingora::prelude::{HttpPeer, ProxyHttp, Server, Session, http_proxy_service};
use pingora::server::configuration::ServerConf;

struct Bare {
    peer: HttpPeer,
    keys: HashSet<[u8; 32]>,
}

pub fn run(listen: &str, upstream: SocketAddr, certs: &Path, key: &str) -> anyhow::Result<()> {
    drop(rustls::crypto::aws_lc_rs::default_provider().install_default());
    let conf = ServerConf { threads: 1, work_stealing: false, ..ServerConf::default() };
    let mut server = Server::new_with_opt_and_conf(None, conf);
    let bare = Bare { peer: HttpPeer::new(upstream, false, String::new()), keys: [sha256(key.as_bytes())].into() };
    let mut service = http_proxy_service(&server.configuration, bare);
    let file = |name| certs.join(name).display().to_string();
    let mut tls = TlsSettings::intermediate(&file("fullchain.pem"), &file("privkey.pem"))?;
    tls.enable_h2();
    service.add_tls_with_settings(listen, None, tls);
    server.add_service(service);
    server.run_forever()
}

#[async_trait]
impl ProxyHttp for Bare {
    type CTX = ();

    fn new_ctx(&self) {}

    async fn request_filter(&self, session: &mut Session, (): &mut ()) -> pingora::Result<bool> {
        if self.keys.contains(&sha256(session.get_header_bytes("x-api-key"))) {
            return Ok(false);
        }
        session.respond_error(401).await.map(|()| true)
    }

    async fn upstream_peer(&self, _: &mut Session, (): &mut ()) -> pingora::Result<Box<HttpPeer>> {
        Ok(Box::new(self.peer.clone()))
    }
}
