//! What every storage engine must do. Each test runs on sled and on PostgreSQL.

use std::fs::{self, File};
use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::thread;

use anyhow::{Result, bail};
use dalp_gateway::config;
use dalp_gateway::credential::keyring::{Keyring, Use};
use dalp_gateway::model::{Allowance, Deployment, Email, Member, Time, User};
use dalp_gateway::store::records::{MEMBERS_OF_ORGANIZATION, USER_BY_EMAIL};
use dalp_gateway::store::{Store, backup};
use tempfile::TempDir;

use crate::postgres::Postgres;

macro_rules! on_both_engines {
    ($($test:ident),* $(,)?) => {
        mod sled {
            $(#[test] fn $test() { super::$test(&super::Site::new(None)) })*
        }
        mod postgres {
            $(#[test] fn $test() { super::$test(&super::Site::on_postgres()) })*
        }
    };
}

on_both_engines! {
    records_outlive_the_process_that_wrote_them,
    indexes_follow_their_records,
    a_failed_change_writes_nothing,
    a_change_that_changes_nothing_still_checks_what_it_read,
    no_id_reaches_into_another,
    pages_come_whole_and_in_byte_order,
    a_change_starts_over_when_what_it_read_has_changed,
    a_change_starts_over_when_a_list_it_read_has_grown,
    a_change_that_insists_commits_however_busy_others_are,
    parallel_increments_all_count,
    one_of_many_racers_gets_a_unique_value,
    racers_cannot_overfill_a_list,
    two_owners_cannot_both_leave,
    a_commit_outdates_its_users_at_once,
    a_backup_shows_one_moment,
    a_restore_needs_an_empty_store,
    only_the_right_key_file_opens_it,
}

#[test]
fn sled_opens_once_the_last_holder_has_let_go() {
    let site = Site::new(None);
    site.open().change(|tx| tx.put(&user("ada", "ada@x.test"))).unwrap();
    let lingering = File::open(site.config.path.join("db")).unwrap();
    lingering.lock().unwrap();
    thread::scope(|scope| {
        let opening = scope.spawn(|| site.open().view().has::<User>("ada").unwrap());
        thread::sleep(std::time::Duration::from_millis(200));
        lingering.unlock().unwrap();
        assert!(opening.join().unwrap());
    });
}

#[test]
fn sled_writes_nothing_for_a_change_that_changes_nothing() {
    let site = Site::new(None);
    let store = site.open();
    let files_after = |taken| {
        store.change(|tx| tx.put(&counter("a", taken))).unwrap();
        ["db", "commits"].map(|name| fs::read(site.config.path.join(name)).unwrap())
    };
    let first = files_after(1);
    assert!(files_after(1) == first);
    assert!(files_after(2) != first);
}

#[test]
fn sled_opens_after_a_kill_in_the_middle_of_its_snapshot() {
    let site = Site::new(None);
    site.open().change(|tx| tx.put(&user("ada", "ada@x.test"))).unwrap();
    for written in [0, 40] {
        fs::write(site.config.path.join("snap.0000000000FFFFFF.generating"), vec![7; written]).unwrap();
        assert!(site.open().view().has::<User>("ada").unwrap());
    }
}

/// Where one store lives.
pub struct Site {
    pub folder: TempDir,
    pub config: config::Store,
}

impl Site {
    pub fn new(url: Option<&str>) -> Self {
        let folder = TempDir::new().unwrap();
        let config = config::Store {
            path: folder.path().join("data"),
            url: url.map(Into::into),
            ca: Vec::new(),
            connections: 8,
            key_file: folder.path().join("master.key"),
            cache_entries: 1_000,
            cache_size: 1 << 20,
        };
        Self { folder, config }
    }

    pub fn on_postgres() -> Self {
        Self::new(Some(&Postgres::shared().database().url))
    }

    pub fn open(&self) -> Store {
        self.open_with_keys().0
    }

    pub fn open_with_keys(&self) -> (Store, Keyring) {
        Store::open(&self.config).unwrap()
    }

    pub fn refusal(&self) -> String {
        format!("{:#}", Store::open(&self.config).map(drop).unwrap_err())
    }

    /// An empty place on the other engine, with the same key file.
    fn on_the_other_engine(&self) -> Self {
        let other = if self.config.url.is_some() { Self::new(None) } else { Self::on_postgres() };
        fs::copy(&self.config.key_file, &other.config.key_file).unwrap();
        other
    }
}

pub fn user(id: &str, email: &str) -> User {
    User::new(id.to_owned().into(), "Дима Müller".to_owned(), Email::parse(email).unwrap(), Time::default())
}

fn member(organization: &str, user: &str) -> Member {
    Member {
        id: format!("{organization}-{user}").into(),
        organization_id: organization.to_owned().into(),
        user_id: user.to_owned().into(),
        role: Member::OWNER.to_owned(),
        created_at: Time::default(),
    }
}

fn counter(name: &str, taken: u32) -> Allowance {
    Allowance { key_id: name.to_owned().into(), opened_at: Time::default(), taken }
}

fn count(store: &Store, name: &str) -> u32 {
    store.view().get::<Allowance>(name).unwrap().map_or(0, |counter| counter.taken)
}

fn members(store: &Store, organization: &str) -> usize {
    store.view().list(MEMBERS_OF_ORGANIZATION, organization).unwrap().len()
}

/// Starts `racers` threads together, and counts those that return true.
pub fn race(racers: usize, run: impl Fn(usize) -> bool + Sync) -> usize {
    let (start, run) = (&Barrier::new(racers), &run);
    thread::scope(|scope| {
        let racer = |place| {
            scope.spawn(move || {
                start.wait();
                run(place)
            })
        };
        let threads: Vec<_> = (0..racers).map(racer).collect();
        threads.into_iter().map(|thread| usize::from(thread.join().unwrap())).sum()
    })
}

fn records_outlive_the_process_that_wrote_them(site: &Site) {
    let (store, keys) = site.open_with_keys();
    let mut ada = user("ada", "ada@x.test");
    ada.password = Some(keys.seal(Use::Password, "ada", b"hash").unwrap());
    store.change(|tx| tx.put(&ada)).unwrap();
    drop(store);

    let (store, keys) = site.open_with_keys();
    let stored: User = store.view().get("ada").unwrap().unwrap();
    assert_eq!(stored.name, "Дима Müller");
    assert_eq!(*keys.open(Use::Password, "ada", &stored.password.unwrap()).unwrap(), b"hash");
    store.check_ready().unwrap();
}

fn indexes_follow_their_records(site: &Site) {
    let store = site.open();
    let holder = |email| store.view().find(USER_BY_EMAIL, email).unwrap().map(|user| user.id.to_string());
    store.change(|tx| tx.put(&user("ada", "old@x.test"))).unwrap();
    store.change(|tx| tx.put(&user("ada", "new@x.test"))).unwrap();
    assert_eq!((holder("old@x.test"), holder("new@x.test")), (None, Some("ada".to_owned())));

    assert!(store.view().clashes(&user("bob", "new@x.test")).unwrap());
    assert!(!store.view().clashes(&user("ada", "new@x.test")).unwrap());
    assert!(store.change(|tx| tx.put(&user("bob", "new@x.test"))).is_err());
    store.change(|tx| tx.delete::<User>("ada")).unwrap();
    assert_eq!(holder("new@x.test"), None);
    store.change(|tx| tx.put(&user("bob", "new@x.test"))).unwrap();
}

fn a_failed_change_writes_nothing(site: &Site) {
    let store = site.open();
    let failed = store.change(|tx| -> Result<()> {
        tx.put(&member("acme", "ada"))?;
        assert_eq!(tx.list(MEMBERS_OF_ORGANIZATION, "acme")?.len(), 1);
        bail!("refused")
    });
    assert!(failed.is_err());
    assert_eq!(members(&store, "acme"), 0);
}

fn a_change_that_changes_nothing_still_checks_what_it_read(site: &Site) {
    let (store, mut attempts) = (site.open(), 0);
    store.change(|tx| tx.put(&counter("a", 1))).unwrap();
    let setting = store.change(|tx| {
        tx.put(&counter("a", 1))?;
        attempts += 1;
        if attempts == 1 { store.change(|other| other.put(&counter("a", 2))) } else { Ok(()) }
    });
    setting.unwrap();
    assert_eq!((attempts, count(&store, "a")), (2, 1));
}

fn no_id_reaches_into_another(site: &Site) {
    let store = site.open();
    let long = "x".repeat(600);
    let ids = ["a", "A", "a/", "a/b", "a%", "a_", "a%2F", "a\0", "a\u{7f}", "a'\"\\", "a ", "ä", "", "~", &long];
    store.change(|tx| ids.iter().try_for_each(|id| tx.put(&member(id, "ada")))).unwrap();
    for id in ids {
        let listed = store.view().list(MEMBERS_OF_ORGANIZATION, id).unwrap();
        assert_eq!(listed.iter().map(|member| member.organization_id.as_str()).collect::<Vec<_>>(), [id]);
    }
    assert!(store.view().get::<User>("y".repeat(100_000)).unwrap().is_none());
}

fn pages_come_whole_and_in_byte_order(site: &Site) {
    let store = site.open();
    let mut names: Vec<_> = (0..1_300).map(|n| format!("{}{n}", ["a", "B", "_", "-"][n % 4])).collect();
    store.change(|tx| names.iter().try_for_each(|name| tx.put(&counter(name, 1)))).unwrap();
    names.sort();
    let stored = || store.select::<Allowance>(|_| true).unwrap().into_iter().map(|each| each.key_id.to_string());
    assert_eq!(stored().collect::<Vec<_>>(), names);

    assert_eq!(store.revise(|each: &Allowance| !each.key_id.as_str().starts_with('B'), |_| None).unwrap(), 975);
    assert_eq!(stored().count(), 325);
}

fn a_change_starts_over_when_what_it_read_has_changed(site: &Site) {
    let store = site.open();
    // Absent, then present, then changed, then gone: each must be noticed.
    let mut interruptions = vec![None, Some(2), Some(1)];
    let mut seen = Vec::new();
    let change = store.change(|tx| {
        seen.push(tx.get::<Allowance>("watched")?.map(|counter| counter.taken));
        match interruptions.pop() {
            Some(Some(taken)) => store.change(|other| other.put(&counter("watched", taken)))?,
            Some(None) => drop(store.change(|other| other.delete::<Allowance>("watched"))?),
            None => store.change(|other| other.put(&counter("unrelated", 1)))?,
        }
        tx.put(&counter("attempts", seen.len() as u32))
    });
    change.unwrap();
    assert_eq!(seen, [None, Some(1), Some(2), None]);
    assert_eq!(count(&store, "attempts"), 4);
}

fn a_change_starts_over_when_a_list_it_read_has_grown(site: &Site) {
    let store = site.open();
    let mut seen = Vec::new();
    let change = store.change(|tx| {
        let listed = tx.list(MEMBERS_OF_ORGANIZATION, "acme")?;
        seen.push(listed.iter().map(|member| member.user_id.to_string()).collect::<String>());
        store.change(|other| match seen.len() {
            1 => other.put(&member("acme", "ada")),
            // As many entries as before, but not the same.
            2 => other.delete::<Member>("acme:ada").and_then(|_| other.put(&member("acme", "bob"))),
            _ => other.put(&member("acme2", "eve")),
        })?;
        tx.put(&counter("done", 1))
    });
    change.unwrap();
    assert_eq!(seen, ["", "ada", "bob"]);
}

fn a_change_that_insists_commits_however_busy_others_are(site: &Site) {
    let (store, done, added) = (site.open(), AtomicBool::new(false), AtomicU32::new(0));
    race(4, |racer| {
        while racer > 0 && !done.load(SeqCst) {
            let name = format!("user-{}", added.fetch_add(1, SeqCst));
            // One of them insists too, and is younger at some point.
            drop(store.change(|tx| {
                if racer == 1 {
                    tx.insist();
                }
                tx.put(&member("bank", &name))
            }));
        }
        if racer == 0 {
            let removal = store.change(|tx| {
                tx.insist();
                tx.delete_where(MEMBERS_OF_ORGANIZATION, "bank", |_| true)?;
                // Long enough that others always get in between, unless they are made to wait.
                thread::sleep(std::time::Duration::from_millis(200));
                tx.put(&counter("removals", 1))
            });
            done.store(true, SeqCst);
            removal.unwrap();
        }
        true
    });
    store.change(|tx| tx.put(&member("bank", "afterwards"))).unwrap();
    assert_eq!(count(&store, "removals"), 1);
}

fn parallel_increments_all_count(site: &Site) {
    let store = site.open();
    race(8, |racer| {
        (0..25).all(|_| {
            let increment = store.change(|tx| {
                // Half are so large that PostgreSQL locks the whole store for them.
                tx.preload::<User>((0..racer % 2 * 60).map(|n| n.to_string()))?;
                let taken = tx.get::<Allowance>("n")?.map_or(0, |counter| counter.taken);
                tx.put(&counter("n", taken + 1))
            });
            increment.is_ok()
        })
    });
    assert_eq!(count(&store, "n"), 200);
}

fn one_of_many_racers_gets_a_unique_value(site: &Site) {
    let store = site.open();
    for round in 0..10 {
        let claim = |racer| store.change(|tx| tx.put(&user(&format!("{round}-{racer}"), &format!("{round}@x.test"))));
        assert_eq!(race(8, |racer| claim(racer).is_ok()), 1);
    }
    assert_eq!(store.select::<User>(|_| true).unwrap().len(), 10);
}

fn racers_cannot_overfill_a_list(site: &Site) {
    let store = site.open();
    for organization in (0..10).map(|round| round.to_string()) {
        let join = |racer: usize| {
            store.change(|tx| {
                let has_room = tx.list(MEMBERS_OF_ORGANIZATION, &organization)?.len() < 3;
                has_room.then(|| tx.put(&member(&organization, &racer.to_string()))).transpose()
            })
        };
        assert_eq!(race(8, |racer| join(racer).unwrap().is_some()), 3);
        assert_eq!(members(&store, &organization), 3);
    }
}

fn two_owners_cannot_both_leave(site: &Site) {
    let store = site.open();
    for organization in (0..30).map(|round| round.to_string()) {
        store
            .change(|tx| tx.put(&member(&organization, "0")).and_then(|()| tx.put(&member(&organization, "1"))))
            .unwrap();
        let leave = |owner: usize| {
            store.change(|tx| {
                let other_stays = tx.has::<Member>(format!("{organization}:{}", 1 - owner))?;
                other_stays.then(|| tx.delete::<Member>(format!("{organization}:{owner}"))).transpose()
            })
        };
        assert_eq!(race(2, |owner| leave(owner).unwrap().is_some()), 1);
        assert_eq!(members(&store, &organization), 1);
    }
}

fn a_commit_outdates_its_users_at_once(site: &Site) {
    let store = site.open();
    let watch = |id: &str| store.changes.watch(store.changes.stamp(), &id.to_owned().into());
    // On PostgreSQL the notice of the store's own creation may still be on its way.
    crate::postgres::wait_until("a change to Ada spares Bob", || {
        let (ada, bob) = (watch("ada"), watch("bob"));
        store.change(|tx| tx.put(&user("ada", "ada@x.test"))).unwrap();
        assert!(!store.is_current(ada));
        store.is_current(bob)
    });
    let bob = watch("bob");
    store.change(|tx| tx.put(&Deployment { founder: None, started_at: Time::default() })).unwrap();
    assert!(!store.is_current(bob));
}

/// Restores onto the other engine, so the two runs move a store there and back.
fn a_backup_shows_one_moment(site: &Site) {
    let (store, keys) = site.open_with_keys();
    store.change(|tx| (0..5_000).try_for_each(|n| tx.put(&counter(&format!("m{n}"), n)))).unwrap();
    let set_both = |n| store.change(|tx| tx.put(&counter("a", n)).and_then(|()| tx.put(&counter("z", n)))).unwrap();
    set_both(1);
    let file = site.folder.path().join("backup");
    thread::scope(|scope| {
        let writing = scope.spawn(|| backup::write(&store, &keys, Time::default(), &mut File::create(&file).unwrap()));
        (2..10_000).take_while(|_| !writing.is_finished()).for_each(set_both);
        writing.join().unwrap().unwrap();
    });

    let other = site.on_the_other_engine();
    backup::restore(&other.config, &file, |_, _| Ok(())).unwrap();
    let restored = other.open();
    assert_eq!(count(&restored, "a"), count(&restored, "z"));
    assert_eq!(restored.select::<Allowance>(|_| true).unwrap().len(), 5_002);
    assert_eq!(count(&restored, "m4999"), 4_999);
}

fn a_restore_needs_an_empty_store(site: &Site) {
    let (store, keys) = site.open_with_keys();
    store.change(|tx| tx.put(&counter("n", 7))).unwrap();
    let file = site.folder.path().join("backup");
    backup::write(&store, &keys, Time::default(), &mut File::create(&file).unwrap()).unwrap();

    let other = site.on_the_other_engine();
    assert!(backup::restore(&other.config, &file, |_, _| bail!("interrupted")).is_err());
    assert!(other.refusal().contains("unfinished restore"));
    backup::restore(&other.config, &file, |_, _| Ok(())).unwrap();
    let again = backup::restore(&other.config, &file, |_, _| Ok(())).unwrap_err();
    assert!(again.to_string().contains("already holds data"), "{again}");
    assert_eq!(count(&other.open(), "n"), 7);
}

fn only_the_right_key_file_opens_it(site: &Site) {
    let retired = site.open().rotate_key_file(&site.config.key_file, Time::default()).unwrap();
    site.open().check_ready().unwrap();
    fs::rename(retired, &site.config.key_file).unwrap();
    assert!(site.refusal().contains("is the wrong one"));
    fs::remove_file(&site.config.key_file).unwrap();
    assert!(site.refusal().contains("is missing"));
}
