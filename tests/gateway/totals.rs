//! Rolling totals, where a test needs the clock or the store.

use std::time::Duration;

use dalp_gateway::approval::ledger::{Ledger, Receipt};
use dalp_gateway::model::{Amount, HOUR, MINUTE, Time, Total, TotalPage};
use dalp_gateway::policy::rules::Meter;
use dalp_gateway::store::Store;
use rand::RngExt;
use serde_json::json;

use crate::support::{MINT, Scale, Site};

const RULE: &str = r#"rules = [{ name = "pace", count_over = { count = 2, per = "$PER" }, effect = "deny" }]"#;

fn meter(adds: u64, most: u64) -> Meter {
    Meter { id: "cap:acme".into(), rule: "cap".into(), adds: adds.into(), most: most.into(), per: HOUR }
}

fn change<T>(store: &Store, now: Time, work: impl Fn(&mut dalp_gateway::store::Tx<'_>, &mut Ledger) -> T) -> T {
    let changed = store.change(|tx| {
        let mut ledger = Ledger::new(now);
        let result = work(tx, &mut ledger);
        ledger.save(tx).map(|()| result)
    });
    changed.unwrap()
}

fn stored(store: &Store) -> (usize, usize) {
    (store.select(|_: &Total| true).unwrap().len(), store.select(|_: &TotalPage| true).unwrap().len())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_total_is_the_sum_of_its_window_through_refunds_and_sweeps() {
    let (site, scale) = (Site::start("").await, Scale::from_environment());
    let (store, mut random) = (&site.server().gateway().services.store, scale.random());
    let (mut entries, mut verdicts) = (Vec::<(Time, u64, Receipt)>::new(), [0, 0]);
    let mut now = site.clock.now();
    for _ in 0..scale.pick(800, 20_000) {
        let pause = match random.random_range(0..200) {
            0 => HOUR,
            1..60 => Duration::ZERO,
            _ => MINUTE,
        };
        now = now + pause;
        site.clock.advance(pause);
        match random.random_range(0..40) {
            0 => {
                let mut cursor = Default::default();
                dalp_gateway::approval::ledger::sweep(store, &mut cursor, &site.server().config(), now).unwrap();
            }
            1..6 if !entries.is_empty() => {
                let (_, _, receipt) =
                    entries.remove(random.random_range(entries.len().saturating_sub(90)..entries.len()));
                change(store, now, |tx, ledger| ledger.give_back(tx, &receipt).unwrap());
            }
            _ => {
                let adds = random.random_range(0..20);
                let sum: u64 = entries.iter().filter(|entry| now < entry.0 + HOUR).map(|entry| entry.1).sum();
                let meter = meter(adds, 450);
                assert_eq!(Ledger::new(now).sum(&mut store.view(), &meter).unwrap(), Amount::from(sum));
                let receipt = change(store, now, |tx, ledger| {
                    (!ledger.is_over(tx, &meter).unwrap()).then(|| ledger.add(tx, &meter).unwrap())
                });
                assert_eq!(receipt.is_some(), sum + adds <= 450, "{sum} and {adds}");
                verdicts[usize::from(receipt.is_some())] += 1;
                entries.extend(receipt.map(|receipt| (now, adds, receipt)));
            }
        }
    }
    assert!(verdicts.iter().all(|&count| count > 20), "{verdicts:?}");
    site.clock.advance(2 * HOUR);
    site.sweep();
    assert_eq!(stored(store), (0, 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_request_reads_and_writes_a_few_records_however_full_its_window_is() {
    let site = Site::start("").await;
    let (store, start, meter) = (&site.server().gateway().services.store, site.clock.now(), meter(1, 3_600));
    let second = |number: u32| start + Duration::from_secs(number.into());
    change(store, start, |tx, ledger| {
        for number in 0..3_600 {
            ledger.now = second(number);
            ledger.add(tx, &meter).unwrap();
        }
    });
    assert!(Ledger::new(second(3_599)).is_over(&mut store.view(), &meter).unwrap());
    // Reading any page but the oldest few would now fail.
    for number in 8..200 {
        store.change(|tx| tx.delete::<TotalPage>(TotalPage::id_of(&meter.id, number))).unwrap();
    }
    for number in 3_600..3_660 {
        change(store, second(number), |tx, ledger| {
            assert!(!ledger.is_over(tx, &meter).unwrap());
            ledger.add(tx, &meter).unwrap();
            assert!(ledger.is_over(tx, &meter).unwrap());
            assert!(tx.written::<TotalPage>().unwrap().len() <= 3);
        });
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_window_rolls_outlasts_a_change_of_its_rule_and_gains_nothing_from_a_clock_that_steps_back() {
    let site = Site::start(&RULE.replace("$PER", "1h")).await;
    let (_, key) = site.owner("acme").await.key(json!({ "token": ["write"] })).await;
    let client = site.client().with("x-api-key", &key);
    let passes = async || client.post(MINT, json!({})).await.status == 200;

    assert!(passes().await);
    site.clock.advance(30 * MINUTE);
    assert_eq!([passes().await, passes().await], [true, false]);
    site.clock.advance(30 * MINUTE);
    assert_eq!([passes().await, passes().await], [true, false]);

    site.clock.rewind(10 * MINUTE);
    assert!(!passes().await);
    site.configure(&RULE.replace("$PER", "5h"));
    site.clock.advance(3 * HOUR);
    site.sweep();
    client.post(MINT, json!({})).await.refused(403, "RULE_DENIED");
    site.clock.advance(3 * HOUR);
    assert!(passes().await);
    assert_eq!(site.signer.take().len(), 4);
}
