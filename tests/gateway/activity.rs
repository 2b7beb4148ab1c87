//! The activity over many pages: searches against a plain filter, and the sweep.

use std::collections::HashMap;
use std::time::Duration;

use dalp_gateway::activity::{self, Ending, Item, Kind, Named, Place, Search, Viewer};
use dalp_gateway::model::{Claim, DAY, HOUR, MINUTE, Time};
use dalp_gateway::store::{Store, backup};

use crate::support::{Site, off_runtime};

/// Ann's requests go through and Bob's are refused, but for one in 4,001 of hers.
fn item(time: Time, number: u64) -> Item {
    let is_ann = number.is_multiple_of(2);
    Item {
        id: Place { time, mark: number },
        time,
        kind: Kind::Signing,
        outcome: if is_ann && !number.is_multiple_of(4001) { Ending::Ok } else { Ending::Refused },
        email: Some(if is_ann { "ann@acme.test" } else { "bob@acme.test" }.to_owned()),
        organization: Some(Named { id: format!("org{}", number % 3), name: None }),
        ..Item::default()
    }
}

fn everything(limit: usize) -> Search {
    let before = Place { time: Time::from_millis(i64::MAX), mark: 0 };
    Search { viewer: Viewer::Platform, kind: None, outcome: None, word: None, since: Time::default(), before, limit }
}

/// The ids of all parts, and how many parts there were.
fn all(store: &Store, mut search: Search) -> (Vec<Place>, usize) {
    let (mut ids, mut parts) = (Vec::new(), 0);
    loop {
        let found = search.run(store).unwrap();
        ids.extend(found.items.iter().map(|item| item.id));
        parts += 1;
        let Some(next) = found.next else { return (ids, parts) };
        assert!(next < search.before);
        search.before = next;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_search_in_parts_misses_and_repeats_nothing_whatever_order_records_arrived_in() {
    let site = Site::start("").await;
    let (store, start) = (&site.server().gateway().services.store, site.clock.now() - DAY);
    off_runtime(|| {
        // Several to a millisecond, and one in 7 late by 100 seconds.
        let late = |number: u64| Duration::from_secs(if number.is_multiple_of(7) { 100 } else { 0 });
        let mut items: Vec<_> =
            (0..30_000).map(|it| item(start + Duration::from_secs(it / 3) - late(it), it)).collect();
        for batch in items.chunks(1000) {
            store.change(|tx| activity::add(store, tx, batch)).unwrap();
        }
        items.sort_by_key(|item| std::cmp::Reverse(item.id));
        let those =
            |chosen: fn(u64) -> bool| items.iter().map(|it| it.id).filter(|id| chosen(id.mark)).collect::<Vec<_>>();

        let viewer = Viewer::Organization { id: "org1".to_owned(), members: HashMap::new() };
        assert_eq!(all(store, Search { viewer, ..everything(500) }), (those(|mark| mark % 3 == 1), 20));
        // Every page has both, so the search has to stop before it has found its fill.
        let rare = Search { outcome: Some(Ending::Refused), word: Some("ANN@acme.test".to_owned()), ..everything(5) };
        assert_eq!(all(store, rare), (those(|mark| mark.is_multiple_of(8002)), 2));
    });
}

/// Commits a change whenever a backup comes to a page of the activity.
struct Committing<'a>(&'a Store, usize);

impl std::io::Write for Committing<'_> {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        if bytes.starts_with(b"[\"activity_page/") {
            let (store, (done, finished)) = (self.0.clone(), std::sync::mpsc::channel());
            let claim = Claim { chore: format!("chore {}", self.1), at: Time::default(), bookmark: None };
            std::thread::spawn(move || done.send(store.change(|tx| tx.put(&claim))));
            finished.recv_timeout(MINUTE).expect("the backup holds the commit up").unwrap();
            self.1 += 1;
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backup_holds_no_commit_up_while_it_copies_the_activity() {
    let site = Site::start("").await;
    let (services, now) = (&site.server().gateway().services, site.clock.now());
    off_runtime(|| {
        let (store, items) = (&services.store, [item(now, 1), item(now - DAY, 2)]);
        store.change(|tx| activity::add(store, tx, &items)).unwrap();
        let mut out = Committing(store, 0);
        backup::write(store, &services.keys, now, &mut out).unwrap();
        assert_eq!(out.1, 2);
    });
}

#[tokio::test(flavor = "multi_thread")]
async fn the_sweep_removes_the_activity_that_is_no_longer_kept() {
    let site = Site::start("activity.keep_for = '10d'").await;
    let (store, now) = (&site.server().gateway().services.store, site.clock.now());
    off_runtime(|| {
        let items: Vec<_> = (0..720).map(|hours| item(now - HOUR * hours, hours.into())).collect();
        store.change(|tx| activity::add(store, tx, &items)).unwrap();
        let left = || {
            let hours = activity::by_hour(store, None, Time::default(), now + HOUR).unwrap();
            (all(store, everything(500)).0.len(), hours.len())
        };
        assert_eq!(left(), (720, 720));
        site.sweep();
        let (records, hours) = left();
        // Records go by the hour, and their counts by the day.
        assert!((240..=241).contains(&records) && (240..=264).contains(&hours), "{records} and {hours}");
        site.clock.advance(12 * DAY);
        site.sweep();
        assert_eq!(left(), (0, 0));
    });
}
