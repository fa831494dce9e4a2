//! Decides which step of repair, reconciling, recoding, rebalancing or scrub comes next. They take
//! turns under one lock, so none of them sees another's work half done.

use std::sync::Arc;
use std::time::Duration;

use super::clean::{Cleaner, Defragmenter, Recoder};
use super::departures;
use super::disk_records::DiskRecords;
use super::rebalance::Rebalancer;
use super::reconcile::{KeptShards, Reconciler};
use super::repair::{DamageLister, Losses, Repairer, ShardMover, Surveyor, Verifier};
use super::scrub::Scrubber;
use super::status::Sources;
use super::support::{Pace, Progress, Published, Shutdown, WorkQueue};
use crate::clock::Instant;
use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::meta::{Shortfall, Store};
use crate::pool::{MemberStatus, Role};
use crate::status::ActivityKind;
use crate::step::Step;

/// A pool that was at rest counts as whole without being checked, so opening spends less time on that.
const CHECK_AT_REST: Duration = Duration::from_millis(200);

/// How far down the list of work to go.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Urgency {
    /// Whatever restores redundancy, and draining.
    Repair,
    /// Repair, and then recoding and rebalancing.
    Reshape,
    /// Everything.
    Scrub,
}

pub struct Scheduler {
    store: Arc<Store>,
    kept: Arc<KeptShards>,
    losses: Arc<Losses>,
    mover: Arc<ShardMover>,
    progress: Arc<Progress>,
    shutdown: Arc<Shutdown>,
    queue: WorkQueue,
    /// Whether the verifier had work at its last step.
    is_verifying: bool,

    surveyor: Surveyor,
    repairer: Repairer,
    reconciler: Reconciler,
    verifier: Verifier,
    damage: DamageLister,
    recoder: Recoder,
    rebalancer: Rebalancer,
    scrubber: Scrubber,

    /// Whether the damage that earlier mounts recorded could be read.
    has_loaded_records: Published<bool>,
    /// Why some work has been put off.
    failure: Published<Option<String>>,
}

impl Scheduler {
    pub fn new(
        fs: &Arc<Fs>,
        cleaner: &Arc<Cleaner>,
        kept: Arc<KeptShards>,
        pace: &Arc<Pace>,
        scrub_pace: &Arc<Pace>,
        shutdown: Arc<Shutdown>,
    ) -> Self {
        let (store, losses, progress) = (fs.store().clone(), Arc::<Losses>::default(), Arc::<Progress>::default());
        let mover = Arc::new(ShardMover::new(store.clone(), losses.clone()));
        Self {
            surveyor: Surveyor::new(store.clone(), shutdown.clone()),
            repairer: Repairer::new(store.clone(), mover.clone(), pace.clone(), progress.clone(), shutdown.clone()),
            reconciler: Reconciler::new(store.clone(), kept.clone()),
            verifier: Verifier::new(store.clone(), mover.clone(), losses.clone(), pace.clone(), shutdown.clone()),
            damage: DamageLister::new(fs.clone(), losses.clone(), shutdown.clone()),
            recoder: Recoder::new(store.clone(), cleaner.clone(), pace.clone(), progress.clone(), shutdown.clone()),
            rebalancer: Rebalancer::new(store.clone(), mover.clone(), pace.clone(), progress.clone()),
            scrubber: Scrubber::new(store.clone(), scrub_pace.clone(), progress.clone()),
            store,
            kept,
            losses,
            mover,
            progress,
            shutdown,
            queue: WorkQueue::default(),
            is_verifying: false,
            has_loaded_records: Published::default(),
            failure: Published::default(),
        }
    }

    /// What the status is made from. Reading it does not take the scheduler's lock.
    pub fn status_sources(&self, defragmenter: &Defragmenter, disk_records: Arc<DiskRecords>) -> Sources {
        Sources {
            store: self.store.clone(),
            survey: self.surveyor.subscribe(),
            reconciled: self.reconciler.subscribe(),
            unhealed: self.verifier.subscribe(),
            rebuilt: self.mover.subscribe(),
            scrub: self.scrubber.subscribe(),
            last_scrub_finished: self.scrubber.subscribe_to_last_finished(),
            disk_records,
            has_loaded_records: self.has_loaded_records.subscribe(),
            failure: self.failure.subscribe(),
            losses: self.losses.clone(),
            progress: self.progress.clone(),
            kept: self.kept.clone(),
            defrag: defragmenter.subscribe(),
            defrag_progress: defragmenter.progress.clone(),
        }
    }

    /// Picks up what earlier mounts have found, and checks as much of the pool as a moment allows, so that
    /// a small pool's status is exact at once.
    pub fn start_up(&mut self) -> Result<()> {
        let (began, store) = (Instant::now(), self.store.clone());
        self.scrubber.load()?;
        self.verifier.records.load()?;
        if store.view()?.damaged_segments()?.next().is_some() {
            self.losses.note_new();
        }
        self.has_loaded_records.set(true);

        let (roster, at_rest) = (store.pool().roster(), &store.opening.at_rest);
        if !at_rest.is_empty() {
            self.surveyor.assume_whole();
        }
        roster.iter().filter(|disk| at_rest.contains(&disk.id)).for_each(|disk| self.reconciler.trust(disk));

        let all_at_rest = roster.iter().all(|disk| at_rest.contains(&disk.id));
        let time = store.pool().options().check_at_open.min(if all_at_rest { CHECK_AT_REST } else { Duration::MAX });
        if time.is_zero() { Ok(()) } else { self.check_without_writing(began, time) }
    }

    /// Finds out everything that the status of a pool without background threads depends on.
    pub fn check_fully(&mut self) -> Result<()> {
        self.check_without_writing(Instant::now(), Duration::MAX)?;
        self.list_damage().map(drop)
    }

    fn check_without_writing(&mut self, began: Instant, time: Duration) -> Result<()> {
        self.survey_within(time)?;
        self.reconciler.look(&mut self.queue, &mut self.verifier.records, time.saturating_sub(began.elapsed()))?;
        while began.elapsed() < time && self.store.keeper.check_gaps()?.worked() {}
        Ok(())
    }

    /// Does one step of the most urgent work.
    pub fn step(&mut self, urgency: Urgency) -> Result<Step> {
        let step = self.next_step(urgency);
        self.failure.set(self.queue.failure().map(Error::to_string));
        step
    }

    fn next_step(&mut self, urgency: Urgency) -> Result<Step> {
        self.shutdown.check_open()?;
        if self.surveyor.has_pool_changed() || self.queue.is_due_for_retry() {
            self.retry();
        }
        if self.surveyor.is_due(&self.queue) {
            self.survey()?;
            return Ok(Step::Worked);
        }
        if !self.store.pool().is_writable() {
            self.progress.finish_all();
            let reconciled = if self.store.pool().read_only() { self.reconcile()? } else { Step::Idle };
            return reconciled.or_try(|| self.list_damage());
        }
        if self.restore_redundancy()?.worked() {
            return Ok(Step::Worked);
        }
        self.progress.finish(&[ActivityKind::Repair, ActivityKind::Drain]);
        let (mut step, survey) = (self.list_damage()?, self.surveyor.latest());
        if urgency >= Urgency::Reshape {
            step = step
                .or_try(|| self.recoder.step(&mut self.queue, survey.to_rewrite))?
                .or_try(|| self.rebalancer.step(&mut self.queue, &survey))?;
        }
        if urgency >= Urgency::Scrub {
            step =
                step.or_try(|| self.scrubber.step(&mut self.queue, &mut self.verifier, &mut self.reconciler, &survey))?;
        }
        Ok(step)
    }

    fn restore_redundancy(&mut self) -> Result<Step> {
        // Reconciling is quick, and until it is done nobody knows how much a disk that has come back is worth.
        let first = if self.reconciler.has_unreconciled_disk() { self.reconcile()? } else { Step::Idle };
        first
            .or_try(|| self.repair())?
            .or_try(|| self.reconcile())?
            .or_try(|| self.verify())?
            .or_try(|| self.dismiss_drained())?
            .or_try(|| self.delete_kept())
    }

    pub fn survey(&mut self) -> Result<()> {
        self.survey_within(Duration::MAX)
    }

    fn survey_within(&mut self, time: Duration) -> Result<()> {
        let before = self.surveyor.latest();
        let outcome = self.surveyor.run(&mut self.queue, time);
        let survey = self.surveyor.latest();
        let was_completed = !Arc::ptr_eq(&before, &survey);
        if was_completed {
            self.progress.revise(|kind| survey.bytes_left(kind));
        }
        outcome
    }

    fn repair(&mut self) -> Result<Step> {
        if !self.queue.repairs.is_empty() {
            self.reconciler.note_new_shards();
        }
        self.repairer.step(&mut self.queue, &mut self.verifier, &self.surveyor.latest())
    }

    fn reconcile(&mut self) -> Result<Step> {
        self.reconciler.step(&mut self.queue, &mut self.verifier.records)
    }

    /// Files that were left alone for the sake of suspect shards may be needless once those have been checked.
    fn verify(&mut self) -> Result<Step> {
        let step = self.verifier.step(&mut self.queue)?;
        let was_verifying = std::mem::replace(&mut self.is_verifying, step.worked());
        if was_verifying && step == Step::Idle {
            self.reconciler.note_new_shards();
            return self.reconcile();
        }
        Ok(step)
    }

    fn list_damage(&mut self) -> Result<Step> {
        self.damage.step(&mut self.queue, &mut self.verifier)
    }

    /// Deletes files that were kept, once their time is up or a repair needs their space.
    fn delete_kept(&mut self) -> Result<Step> {
        let mirror_needs_room = self.store.mirrors.health().shortfall == Some(Shortfall::NoRoom);
        let repair_needs_room = self.surveyor.latest().short_of_room;
        if (mirror_needs_room || repair_needs_room) && self.kept.give_up_oldest()?.worked() {
            self.queue.request_survey();
            return Ok(Step::Worked);
        }
        self.kept.expire()
    }

    /// Drops a leaving member that no segment needs any more.
    fn dismiss_drained(&self) -> Result<Step> {
        let (label, survey) = (self.store.pool().label(), self.surveyor.latest());
        let is_drained = |disk: &&MemberStatus| {
            disk.role == Role::Leaving && !survey.stored.contains_key(&disk.id) && !label.mirrors.contains(&disk.id)
        };
        let Some(drained) = survey.roster.iter().find(is_drained) else { return Ok(Step::Idle) };
        log::debug!("disk {} is drained, and leaves the pool", drained.id);
        departures::record(&self.store, drained.id, None)?;
        self.store.sync()?;
        self.store.segments().pins.barrier().wait();
        self.store.pool().membership.dismiss(drained.id)?;
        self.kept.retain_disks(|disk| disk != drained.id);
        Ok(Step::Worked)
    }

    /// Gives everything that has failed another try.
    pub fn retry(&mut self) {
        self.queue = WorkQueue::default();
        self.damage.retry();
        self.reconciler.retry();
    }

    /// Has the next step list the damaged files afresh.
    pub fn relist_damage(&mut self) {
        self.damage.look_again();
    }

    /// Does nothing if a scrub is under way.
    pub fn start_scrub(&mut self) -> Result<()> {
        if self.scrubber.is_running() {
            return Ok(());
        }
        self.store.sync()?;
        self.retry();
        self.scrubber.start()
    }

    /// Says whether one was running.
    pub fn cancel_scrub(&mut self) -> Result<bool> {
        self.scrubber.cancel()
    }

    pub fn was_scrub_cancelled(&self) -> bool {
        self.scrubber.was_cancelled()
    }

    pub fn cancel_rebalance(&mut self) -> Result<bool> {
        self.rebalancer.cancel(&mut self.queue)
    }

    pub fn request_rebalance(&mut self) -> Result<()> {
        self.rebalancer.request(&mut self.queue)
    }

    /// Records the damage that reads have found, for the next mount.
    pub fn store_suspects(&mut self) -> Result<()> {
        self.verifier.records.store().map(drop)
    }
}
