//! Reserves a request's part of its rolling totals, durably, before it is forwarded.
//!
//! The requests of one organization all change the same records, so their commits would collide.
//! They queue in a lane instead, and all that are waiting are judged in turn and share one commit.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use anyhow::{Result, anyhow};
use async_trait::async_trait;
use http::{HeaderName, HeaderValue};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::ledger::{Ledger, Receipt};
use crate::identity::{Heard, Pending};
use crate::model::{Demand, Outcome, Total};
use crate::policy::rules::{Ruling, Verdict, denial};
use crate::services::Services;
use crate::store::Tx;

const LANES: usize = 16;
const LARGEST_BATCH: usize = 256;
/// After this many collisions a lane goes ahead of the other nodes, which would starve it otherwise.
const POLITE_ATTEMPTS: u32 = 2;

pub struct Totals {
    services: Arc<Services>,
    lanes: [Lane; LANES],
}

pub enum Reserved {
    Yes(Reservation),
    /// Nothing is reserved.
    NeedsApproval(Vec<Demand>),
}

/// A request's part of its totals. Dropped, it is given back.
#[derive(Default)]
pub struct Reservation(Option<Held>);

struct Held {
    totals: Arc<Totals>,
    lane: usize,
    receipts: Vec<Receipt>,
}

/// A reservation whose request is on its way. Dropped, it stands, since the request may have arrived.
struct Forwarded {
    held: Held,
    is_unsent: bool,
}

#[derive(Default)]
struct Lane {
    /// None while no thread works on the lane.
    waiting: Mutex<Option<Vec<Job>>>,
    committing: Mutex<()>,
}

struct Job {
    work: Work,
    done: oneshot::Sender<Result<(Verdict, Reservation)>>,
}

enum Work {
    Ask(Arc<Ruling>),
    Reserve(Arc<Ruling>),
    GiveBack(Vec<Receipt>),
}

impl Totals {
    pub fn new(services: Arc<Services>) -> Self {
        Self { services, lanes: Default::default() }
    }

    /// Refuses a request that a total would deny now. Reserves nothing.
    pub async fn check(self: &Arc<Self>, ruling: &Arc<Ruling>) -> Outcome<()> {
        if ruling.rules.iter().all(|(rule, _)| rule.demand.is_some()) {
            return Ok(());
        }
        match self.run(lane_of(ruling), Work::Ask(Arc::clone(ruling))).await? {
            (Verdict::Deny(rule), _) => Err(denial(&rule).into()),
            _ => Ok(()),
        }
    }

    pub async fn reserve(self: &Arc<Self>, ruling: &Arc<Ruling>) -> Outcome<Reserved> {
        let (verdict, reservation) = match ruling.meters().next() {
            None => (ruling.verdict(|_| anyhow::Ok(true))?, Reservation::default()),
            Some(_) => self.run(lane_of(ruling), Work::Reserve(Arc::clone(ruling))).await?,
        };
        match verdict {
            Verdict::Allow => Ok(Reserved::Yes(reservation)),
            Verdict::Approve(demands) => Ok(Reserved::NeedsApproval(demands)),
            Verdict::Deny(rule) => Err(denial(&rule).into()),
        }
    }

    /// Reserves in one commit with what `consent` writes. That gets the demands as they stand in the
    /// commit, may run again, and stops both by an error. Blocks.
    pub fn reserve_with<T>(
        self: &Arc<Self>,
        ruling: &Ruling,
        mut consent: impl FnMut(&mut Tx<'_>, &[Demand]) -> Outcome<T>,
    ) -> Outcome<(Reservation, T)> {
        let lane = lane_of(ruling);
        let (receipts, consented) = self.commit(lane, |tx, ledger| -> Outcome<_> {
            let consented = match ruling.verdict(|meter| ledger.is_over(tx, meter))? {
                Verdict::Allow => consent(tx, &[])?,
                Verdict::Approve(demands) => consent(tx, &demands)?,
                Verdict::Deny(rule) => return Err(denial(&rule).into()),
            };
            Ok((ruling.meters().map(|meter| ledger.add(tx, meter)).collect::<Result<Vec<_>>>()?, consented))
        })?;
        Ok((self.reservation(lane, receipts), consented))
    }

    async fn run(self: &Arc<Self>, lane: usize, work: Work) -> Result<(Verdict, Reservation)> {
        self.submit(lane, work).await.map_err(|_| anyhow!("a rolling total gave no answer"))?
    }

    /// The work is done even if nobody waits for it.
    fn submit(self: &Arc<Self>, lane: usize, work: Work) -> oneshot::Receiver<Result<(Verdict, Reservation)>> {
        let (done, answer) = oneshot::channel();
        let mut waiting = self.lanes[lane].waiting.lock();
        let is_idle = waiting.is_none();
        waiting.get_or_insert_default().push(Job { work, done });
        drop(waiting);
        if is_idle {
            let totals = Arc::clone(self);
            match tokio::runtime::Handle::try_current() {
                Ok(runtime) => drop(runtime.spawn_blocking(move || totals.drain(lane))),
                Err(_) => totals.drain(lane),
            }
        }
        answer
    }

    fn drain(self: &Arc<Self>, lane: usize) {
        loop {
            let mut waiting = self.lanes[lane].waiting.lock();
            let Some(queue) = waiting.as_mut().filter(|queue| !queue.is_empty()) else {
                *waiting = None;
                return;
            };
            let jobs: Vec<_> = queue.drain(..queue.len().min(LARGEST_BATCH)).collect();
            drop(waiting);
            // A panic fails its own batch, and must not leave the lane without a thread for good.
            drop(catch_unwind(AssertUnwindSafe(|| self.work_off(lane, jobs))));
        }
    }

    fn work_off(self: &Arc<Self>, lane: usize, jobs: Vec<Job>) {
        let results = self.commit(lane, |tx, ledger| {
            let meters = jobs.iter().filter_map(|job| job.work.ruling()).flat_map(Ruling::meters);
            tx.preload::<Total>(meters.map(|meter| &meter.id).collect::<std::collections::BTreeSet<_>>())?;
            jobs.iter().map(|job| job.work.run(tx, ledger)).collect::<Result<Vec<_>>>()
        });
        match results {
            Ok(results) => {
                for (job, (verdict, receipts)) in jobs.into_iter().zip(results) {
                    drop(job.done.send(Ok((verdict, self.reservation(lane, receipts)))));
                }
            }
            Err(error) => {
                jobs.into_iter().for_each(|job| drop(job.done.send(Err(anyhow!("keeping a total: {error:#}")))));
            }
        }
    }

    fn commit<T, E: From<anyhow::Error>>(
        &self,
        lane: usize,
        mut change: impl FnMut(&mut Tx<'_>, &mut Ledger) -> Result<T, E>,
    ) -> Result<T, E> {
        let (_committing, mut attempts) = (self.lanes[lane].committing.lock(), 0);
        self.services.store.change(|tx| {
            attempts += 1;
            if attempts > POLITE_ATTEMPTS {
                tx.insist();
            }
            let mut ledger = Ledger::new(self.services.clock.now());
            let result = change(tx, &mut ledger)?;
            ledger.save(tx)?;
            Ok(result)
        })
    }

    fn reservation(self: &Arc<Self>, lane: usize, receipts: Vec<Receipt>) -> Reservation {
        Reservation((!receipts.is_empty()).then(|| Held { totals: Arc::clone(self), lane, receipts }))
    }
}

impl Work {
    fn ruling(&self) -> Option<&Ruling> {
        match self {
            Work::Ask(ruling) | Work::Reserve(ruling) => Some(ruling),
            Work::GiveBack(_) => None,
        }
    }

    fn run(&self, tx: &mut Tx<'_>, ledger: &mut Ledger) -> Result<(Verdict, Vec<Receipt>)> {
        let verdict = match self.ruling() {
            Some(ruling) => ruling.verdict(|meter| ledger.is_over(tx, meter))?,
            None => Verdict::Allow,
        };
        let receipts = match self {
            Work::Reserve(ruling) if verdict == Verdict::Allow => {
                ruling.meters().map(|meter| ledger.add(tx, meter)).collect::<Result<_>>()?
            }
            Work::GiveBack(receipts) => {
                receipts.iter().try_for_each(|receipt| ledger.give_back(tx, receipt))?;
                Vec::new()
            }
            _ => Vec::new(),
        };
        Ok((verdict, receipts))
    }
}

impl Reservation {
    /// From here on, only the upstream's answer gives it back.
    pub fn forward(mut self) -> Option<Box<dyn Pending>> {
        Some(Box::new(Forwarded { held: self.0.take()?, is_unsent: false }))
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        if let Some(Held { totals, lane, receipts }) = self.0.take() {
            drop(totals.submit(lane, Work::GiveBack(receipts)));
        }
    }
}

#[async_trait]
impl Pending for Forwarded {
    async fn settle(self: Box<Self>, answer: Option<&Heard<'_>>) -> Vec<(HeaderName, HeaderValue)> {
        let Forwarded { held: Held { totals, lane, receipts }, is_unsent } = *self;
        if (is_unsent || answer.is_some_and(|answer| answer.status.is_client_error()))
            && let Err(error) = totals.run(lane, Work::GiveBack(receipts)).await
        {
            tracing::error!("a refused request stays in its rolling total: {error:#}");
        }
        Vec::new()
    }

    fn mark_unsent(&mut self) {
        self.is_unsent = true;
    }
}

fn lane_of(ruling: &Ruling) -> usize {
    let mut hasher = DefaultHasher::new();
    ruling.owner.hash(&mut hasher);
    hasher.finish() as usize % LANES
}
