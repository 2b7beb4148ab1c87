//! What only the shared engine does: TLS, migration, hearing other nodes, and losing the database.

use std::fs;
use std::time::{Duration, Instant};

use dalp_gateway::config;
use dalp_gateway::model::{MINUTE, Time, User};
use dalp_gateway::store::{Store, Watch};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};

use crate::postgres::{Postgres, wait_until};
use crate::store::{Site, race, user};

/// Another node of the same deployment.
fn open_through(site: &Site, url: &str) -> Store {
    Store::open(&config::Store { url: Some(url.into()), ..site.config.clone() }).unwrap().0
}

/// A watch that holds, as a cached caller's would.
fn watch(store: &Store, id: &str) -> Watch {
    let take = || store.changes.watch(store.changes.stamp(), &id.to_owned().into());
    let mut watch = take();
    wait_until("earlier notices have passed", || {
        watch = take();
        std::thread::sleep(Duration::from_millis(300));
        store.is_current(watch)
    });
    watch
}

fn authority(name: &str) -> CertifiedIssuer<'static, KeyPair> {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.distinguished_name.push(rcgen::DnType::CommonName, name);
    CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap()
}

#[test]
fn nodes_that_start_together_migrate_once() {
    let database = Postgres::shared().database();
    let site = Site::new(Some(&database.url));
    assert_eq!(race(6, |_| site.open().check_ready().is_ok()), 6);
    assert_eq!(database.sql("SELECT count(*) FROM dalp_gateway.migrations"), "1");
}

#[test]
fn one_node_does_a_chore_for_all() {
    let site = Site::on_postgres();
    let nodes = [site.open(), site.open(), site.open()];
    for (minute, doers) in [(0, 1), (10, 0), (15, 1), (16, 0)] {
        let now = Time::default() + minute * MINUTE;
        assert_eq!(race(3, |node| nodes[node].claim("sweep", 15 * MINUTE, now).unwrap().is_some()), doers);
    }
}

#[test]
fn a_newer_schema_is_refused_by_name() {
    let database = Postgres::shared().database();
    let site = Site::new(Some(&database.url));
    site.open();
    database.sql("INSERT INTO dalp_gateway.migrations (version) VALUES (9)");
    let refusal = site.refusal();
    assert!(refusal.contains("format version 9, and this build reads version 1"), "{refusal}");
}

#[test]
fn a_role_that_owns_only_the_schema_is_enough() {
    let database = Postgres::shared().database();
    database.sql("CREATE ROLE modest LOGIN PASSWORD 'p@ss/w?rd'");
    let (_, place) = database.url.split_once('@').unwrap();
    let site = Site::new(Some(&format!("postgres://modest:p%40ss%2Fw%3Frd@{place}")));
    assert!(site.refusal().contains("creating the schema dalp_gateway"));
    database.sql("CREATE SCHEMA dalp_gateway AUTHORIZATION modest");
    site.open().change(|tx| tx.put(&user("ada", "ada@x.test"))).unwrap();
}

#[test]
fn a_bad_url_is_named_without_its_password() {
    let database = Postgres::shared().database();
    let (_, place) = database.url.split_once('@').unwrap();
    for (url, cause) in [
        (format!("postgres://dalp:hunter2@{place}"), "password authentication failed"),
        (format!("postgres://dalp:x@hunter2@{place}"), "write %40"),
        (format!("postgres://dalp:hunter2@{place}?sslmode=always"), "sslmode must be"),
        (format!("postgres://dalp:hunter2@{place}?gssencmode=require"), "GSSAPI encryption is not supported"),
        (format!("postgres://dalp:hunter2@{place}?sslcrl=/revoked.pem"), "sslcrl=/revoked.pem is not supported"),
        (format!("postgres://dalp:hunter2@{place}?sslcert=/no/such.crt"), "/no/such.crt"),
        (format!("postgres://dalp:hunter2@{place}?port=1,2"), "one for each host"),
        (format!("postgres://dalp:hunter2@{place}?ssl=true"), "does not support TLS"),
        (format!("postgres://dalp:hunter2@{place}?colour=red"), "unknown option `colour`"),
        (format!("postgres://dalp:hunter2@{place}?sslrootcert=/no/such.pem"), "/no/such.pem"),
        (format!("postgres://dalp:hunter2@{place}?sslmode=require"), "does not support TLS"),
        ("postgres://dalp:hunter2@/dalp".to_owned(), "names no host"),
        (format!("{}_missing", database.url), "does not exist"),
    ] {
        let refusal = Site::new(Some(&url)).refusal();
        assert!(refusal.contains(cause) && !refusal.contains("hunter2"), "{refusal}");
    }
}

#[test]
fn urls_that_libpq_takes_work() {
    let database = Postgres::shared().database();
    let parts = url::Url::parse(&database.url).unwrap();
    let (url, password, port, name) = (&database.url, parts.password().unwrap(), parts.port().unwrap(), parts.path());
    let site = Site::new(Some(url));
    let passfile = site.folder.path().join("pgpass");
    fs::write(&passfile, format!("# ours\r\nother:*:*:*:wrong\r\n127.0.0.1:{port}:*:dalp:{password}\r\n")).unwrap();
    for url in [
        format!("{url}?target_session_attrs=primary&gssencmode=disable&sslmode=allow&sslcert=&sslsni=1"),
        format!("{url}?target_session_attrs=prefer-standby&gssencmode=prefer&client_encoding=UTF8&sslcompression=0"),
        format!("{url}?keepalives_count=2&fallback_application_name=x&options=-c%20work_mem%3D8MB&connect_timeout=9"),
        format!("postgresql://{name}?host=127.0.0.1,127.0.0.1&port=1,{port}&user=dalp&password={password}"),
        format!("postgres://dalp:{password}@127.0.0.1{name}?port={port}"),
        format!("postgres://dalp:{password}@db.invalid:{port}{name}?hostaddr=127.0.0.1"),
        format!("postgres://dalp@127.0.0.1:{port}{name}?passfile={}", passfile.display()),
    ] {
        open_through(&site, &url).check_ready().unwrap();
    }
}

#[test]
fn a_client_certificate_signs_a_node_in() {
    let (ca, site) = (authority("ours"), Site::new(None));
    let save = |name: &str, pem: String| {
        let path = site.folder.path().join(name);
        fs::write(&path, pem).unwrap();
        path.display().to_string()
    };
    let issue = |name: &str| {
        let (mut params, key) = (CertificateParams::new([name.to_owned()]).unwrap(), KeyPair::generate().unwrap());
        params.distinguished_name.push(rcgen::DnType::CommonName, name);
        let cert = params.signed_by(&key, &ca).unwrap();
        (save(&format!("{name}.crt"), cert.pem()), save(&format!("{name}.key"), key.serialize_pem()))
    };
    let (root, (server_cert, server_key), (cert, key)) = (save("ca.pem", ca.pem()), issue("localhost"), issue("dalp"));
    let server = Postgres::start(&[server_cert.as_ref(), server_key.as_ref()]);
    server.tell(&format!("demand-certificates {root}"));
    let url =
        format!("postgres://dalp@{}/postgres?sslrootcert={root}", server.address().replace("127.0.0.1", "localhost"));

    open_through(&site, &format!("{url}&sslcert={cert}&sslkey={key}")).check_ready().unwrap();
    for (url, cause) in [
        (url.clone(), "requires a valid client certificate"),
        (format!("{url}&sslcert={cert}&sslkey={server_key}"), "the sslkey file"),
    ] {
        let refusal = Site::new(Some(&url)).refusal();
        assert!(refusal.contains(cause), "{refusal}");
    }
}

#[test]
fn tls_verifies_the_certificate_and_its_name() {
    let (ca, stranger, key) = (authority("ours"), authority("theirs"), KeyPair::generate().unwrap());
    let cert = CertificateParams::new(["localhost".to_owned()]).unwrap().signed_by(&key, &ca).unwrap();
    let mut site = Site::new(None);
    let [cert_file, key_file, ca_file] =
        [("cert", cert.pem()), ("key", key.serialize_pem()), ("ca", ca.pem())].map(|(name, pem)| {
            let path = site.folder.path().join(name);
            fs::write(&path, pem).unwrap();
            path
        });
    let server = Postgres::start(&[&cert_file, &key_file]);
    let by_address = server.database().url;
    let by_name = by_address.replace("127.0.0.1", "localhost");

    for (url, roots, refused) in [
        (by_name.clone(), vec![&ca], None),
        (format!("{by_name}?sslmode=verify-full&sslrootcert={}", ca_file.display()), vec![], None),
        (format!("{by_name}?sslmode=require"), vec![], Some("is self-signed, in store.ca")),
        (format!("{by_name}?sslmode=prefer"), vec![&stranger], Some("is self-signed, in store.ca")),
        (format!("{by_address}?sslmode=verify-ca"), vec![&ca], Some("not valid for name")),
        (format!("{by_name}?sslmode=disable"), vec![&ca], Some("no encryption")),
    ] {
        site.config.url = Some(url.into());
        site.config.ca = roots.iter().map(|root| root.der().clone()).collect();
        match refused {
            None => site.open().check_ready().unwrap(),
            Some(cause) => assert!(site.refusal().contains(cause), "{}", site.refusal()),
        }
    }
}

#[test]
fn a_node_hears_whom_another_has_changed() {
    let site = Site::on_postgres();
    let (writer, hearer) = (site.open(), site.open());
    let (ada, bob) = (watch(&hearer, "a'd\0ä"), watch(&hearer, "bob"));
    writer.change(|tx| tx.put(&user("a'd\0ä", "ada@x.test"))).unwrap();
    wait_until("Ada is outdated, and Bob is not", || !hearer.is_current(ada) && hearer.is_current(bob));
}

#[test]
fn a_node_that_hears_nothing_stops_trusting_its_cache_within_a_second() {
    let database = Postgres::shared().database();
    let (site, relay) = (Site::new(Some(&database.url)), database.relay());
    let (writer, cut_off) = (site.open(), open_through(&site, &relay.url));
    let (ada, bob) = (watch(&cut_off, "ada"), watch(&cut_off, "bob"));

    relay.stall();
    writer.change(|tx| tx.put(&user("ada", "ada@x.test"))).unwrap();
    std::thread::sleep(Duration::from_secs(1));
    assert!(!cut_off.is_current(ada) && !cut_off.is_current(bob));

    // The notice about Ada is lost with the connection, so nothing from before may count again.
    relay.cut();
    relay.resume();
    wait_until("the node is ready again", || cut_off.check_ready().is_ok());
    assert!(!cut_off.is_current(ada) && !cut_off.is_current(bob));
}

#[test]
fn a_silent_database_holds_up_one_caller_at_a_time() {
    let database = Postgres::shared().database();
    let relay = database.relay();
    let site = Site::new(Some(&relay.url));
    let store = site.open();
    let is_slow_to_fail = || {
        let start = Instant::now();
        assert!(store.view().get::<User>("ada").is_err());
        start.elapsed() > Duration::from_secs(2)
    };
    relay.stall();
    assert!(is_slow_to_fail());
    assert!(race(10, |_| is_slow_to_fail()) <= 1);
    relay.resume();
    wait_until("the node is ready again", || store.check_ready().is_ok());
}

#[test]
fn acknowledged_commits_survive_a_crash_whatever_the_database_defaults_to() {
    let server = Postgres::start(&[]);
    let database = server.database();
    database.sql("ALTER ROLE dalp SET synchronous_commit = off");
    database.sql("ALTER ROLE dalp SET default_transaction_isolation = 'repeatable read'");
    database.sql("ALTER SYSTEM SET wal_writer_delay = '10s'");
    database.sql("SELECT pg_reload_conf()");
    let site = Site::new(Some(&database.url));
    let store = site.open();
    let claim = |racer: usize| store.change(|tx| tx.put(&user(&racer.to_string(), "ada@x.test")));
    assert_eq!(race(8, |racer| claim(racer).is_ok()), 1);

    server.tell("stop immediate");
    assert!(store.check_ready().is_err());
    server.tell("start");
    wait_until("the node is ready again", || store.check_ready().is_ok());
    assert_eq!(store.select::<User>(|_| true).unwrap().len(), 1);
}
