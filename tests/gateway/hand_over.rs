//! What time does to the hand-over of a session to another host.

use dalp_gateway::model::{DAY, MINUTE, Ticket};

use crate::support::{Answer, Client, Site};

const HOSTS: &str = "server.hosts = ['app.test']";

/// A client of the other host, which has that host's cookies.
struct Visitor {
    client: Client,
    cookies: Vec<String>,
}

impl Visitor {
    fn new(site: &Site) -> Self {
        Self { client: site.client().http1().with("host", "app.test"), cookies: Vec::new() }
    }

    async fn get(&mut self, target: &str, destination: &str) -> Answer {
        let mode = if destination == "document" { "navigate" } else { "cors" };
        let client = self.client.with("cookie", &self.cookies.join("; "));
        let answer = client.with("sec-fetch-mode", mode).with("sec-fetch-dest", destination).get(target).await;
        self.cookies.extend(answer.header("set-cookie").split_once(';').map(|(pair, _)| pair.to_owned()));
        answer
    }

    async fn leave(&mut self) -> String {
        onward(&self.get("/_gateway/hand-over/start?redirectTo=/page", "document").await)
    }
}

/// The path and query of a redirect.
fn onward(answer: &Answer) -> String {
    let url: url::Url = answer.header("location").parse().unwrap();
    url[url::Position::BeforePath..].to_owned()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sign_in_code_lasts_a_minute_and_a_session_holds_few_of_them() {
    let site = Site::start(HOSTS).await;
    let (home, mut visitor) = (site.owner("acme").await.client, Visitor::new(&site));
    let asking = visitor.leave().await;
    let finish = onward(&home.get(&asking).await);
    site.clock.advance(MINUTE);
    visitor.get(&finish, "empty").await.refused(400, "INVALID_TOKEN");

    for _ in 0..40 {
        home.get(&asking).await;
    }
    assert_eq!(site.server().gateway().services.store.select(|_: &Ticket| true).unwrap().len(), 32);
    site.assert_nothing_forwarded();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_host_renews_the_session_only_by_way_of_the_public_one() {
    let site = Site::start(HOSTS).await;
    let (home, mut visitor) = (site.owner("acme").await.client, Visitor::new(&site));
    let finish = onward(&home.get(&visitor.leave().await).await);
    assert_eq!(visitor.get(&finish, "document").await.header("location"), "/page");

    site.clock.advance(6 * DAY);
    let fetched = visitor.get("/page", "empty").await;
    assert_eq!(fetched.header("set-cookie"), "");
    fetched.ok();
    let renewed = home.get(&onward(&visitor.get("/page", "document").await)).await;
    assert!(renewed.header("set-cookie").contains("Max-Age=604800"));
    visitor.get(&onward(&renewed), "document").await;
    visitor.get("/page", "document").await.ok();

    for _ in 0..2 {
        site.clock.advance(3 * DAY);
        visitor.get("/page", "empty").await.ok();
    }
    site.clock.advance(DAY);
    visitor.get("/page", "empty").await.refused(401, "UNAUTHORIZED");
}
