//! When a label is committed, which label is the newest, and when there are enough disks to write. No I/O.

use super::{DiskId, Label};

pub fn majority(voters: &[DiskId], present: impl Fn(DiskId) -> bool) -> bool {
    2 * voters.iter().filter(|&&id| present(id)).count() > voters.len()
}

/// Whether `label` is committed once these disks hold it. Any two such sets share a disk, also across a
/// change of voters, so whoever opens the pool for writing sees every label that was ever committed.
pub fn is_committed(label: &Label, present: impl Fn(DiskId) -> bool) -> bool {
    majority(&label.voters(), &present) && (label.outgoing.is_empty() || majority(&label.outgoing, &present))
}

/// Whether a change can be both decided and stored.
pub fn may_write(label: &Label, present: impl Fn(DiskId) -> bool) -> bool {
    let voters = label.voters();
    let here = voters.iter().filter(|&&id| present(id)).count();
    is_committed(label, &present) && here >= label.code.k() && voters.len() - here <= label.code.r()
}

/// The index of the label with the highest epoch. There must be at least one.
pub fn newest(labels: &[(DiskId, &Label)]) -> usize {
    let rank = |&index: &usize| (labels[index].1.epoch, labels[index].1.mountings.last().map(|last| last.epoch));
    (0..labels.len()).max_by_key(rank).unwrap_or(0)
}

/// The disks whose labels cannot be earlier ones of the history that led to `newest`.
pub fn dissenters(labels: &[(DiskId, &Label)], newest: &Label) -> Vec<DiskId> {
    let with = |test: &dyn Fn(DiskId, &Label) -> bool| -> Vec<DiskId> {
        labels.iter().filter(|(id, label)| test(*id, label)).map(|(id, _)| *id).collect()
    };
    let parted = with(&|_, label| !newest.descends_from(label));
    if !parted.is_empty() {
        return parted;
    }
    // A majority takes part in every mounting. If a majority has not heard of the last one, that was a
    // mounting of a copy of them.
    let Some(last) = newest.last_mounting() else { return Vec::new() };
    let voters = newest.voters();
    let unaware = with(&|id, label| voters.contains(&id) && label.epoch < last.epoch);
    if majority(&voters, |id| unaware.contains(&id)) { unaware } else { Vec::new() }
}

#[cfg(test)]
mod tests {
    use super::super::{Entry, PoolId, Role};
    use super::*;
    use crate::code::{Family, Params};

    fn label(voters: &[DiskId], outgoing: &[DiskId], k: usize, r: usize) -> Label {
        let entry =
            |&id| Entry { id, role: Role::Active, path: "/d".into(), mount_point: "/".into(), subtree: "/d".into() };
        Label {
            pool: PoolId(1),
            features: 0,
            epoch: 5,
            mountings: Vec::new(),
            code: Params::new(Family::Rs, k, r, 1, 0).unwrap(),
            shard_size: 1 << 20,
            shard_limit: None,
            members: voters.iter().map(entry).collect(),
            outgoing: outgoing.to_vec(),
            mirrors: Vec::new(),
            history: Default::default(),
        }
    }

    #[test]
    fn two_halves_never_both_write_at_neighbouring_steps_of_a_change() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut one_side_wrote = 0;
        for _ in 0..20_000 {
            let mut pick = || (1..=10).filter(|&id| id == 1 || rng.bool()).map(DiskId).collect::<Vec<_>>();
            let (old, new) = (pick(), pick());
            let steps = [label(&old, &[], 1, 9), label(&new, &old, 1, 9), label(&new, &[], 1, 9)];
            let side = rng.u32(..);
            let step = rng.usize(..2);
            let left = may_write(&steps[step + rng.usize(..2)], |id| side >> id.0 & 1 == 0);
            let right = may_write(&steps[step + rng.usize(..2)], |id| side >> id.0 & 1 == 1);
            assert!(!(left && right), "{old:?} to {new:?}, split {side:b}");
            one_side_wrote += usize::from(left || right);
        }
        assert!(one_side_wrote > 5_000);
    }

    #[test]
    fn writing_needs_a_majority_and_at_most_r_missing() {
        let twelve = label(&(1..=12).map(DiskId).collect::<Vec<_>>(), &[], 8, 4);
        assert!(may_write(&twelve, |id| id.0 > 4));
        assert!(!may_write(&twelve, |id| id.0 > 5));
        assert!(!may_write(&label(&[DiskId(1), DiskId(2)], &[], 1, 1), |id| id.0 == 1));
    }

    /// The labels that one mount writes.
    fn mount(found: &Label) -> [Label; 3] {
        let mut label = found.clone();
        std::array::from_fn(|step| {
            label.epoch += 1;
            if step == 1 {
                label.note_mounting(Default::default(), false);
            }
            label.clone()
        })
    }

    fn newest_of(labels: [&Label; 3]) -> Result<usize, (usize, usize)> {
        let labels: Vec<_> = (1..).map(DiskId).zip(labels).collect();
        let index = newest(&labels);
        dissenters(&labels, labels[index].1).first().map_or(Ok(index), |id| Err((index, id.0 as usize - 1)))
    }

    #[test]
    fn a_disk_of_a_copy_is_told_from_a_stale_one() {
        let [.., start] = mount(&label(&[1, 2, 3].map(DiskId), &[], 2, 1));
        let ([.., ours], [.., copy]) = (mount(&start), mount(&start));
        let [.., later_copy] = mount(&copy);
        assert_eq!(newest_of([&start, &ours, &ours]), Ok(2));
        assert!(newest_of([&copy, &ours, &ours]).is_err());
        assert_eq!(newest_of([&later_copy, &ours, &ours]), Err((0, 1)));
        assert_eq!(newest_of([&copy, &start, &start]), Err((0, 1)), "only the copy has moved on");
        let went_on = Label { epoch: start.epoch + 2, ..start.clone() };
        assert_eq!(newest_of([&went_on, &ours, &ours]), Err((2, 0)), "the original stayed mounted");
    }

    #[test]
    fn a_mount_that_was_cut_short_starts_no_other_history() {
        let [.., start] = mount(&label(&[1, 2, 3].map(DiskId), &[], 2, 1));
        let steps = mount(&start);
        for (majority, ahead) in [(&start, &steps[0]), (&steps[0], &steps[1]), (&steps[1], &steps[2])] {
            let [.., next] = mount(majority);
            assert_eq!(newest_of([ahead, &next, &next]), Ok(2));
            assert_eq!(newest_of([ahead, majority, majority]), Ok(0));
        }
        let much_later = (0..100).fold(start.clone(), |label, _| mount(&label)[2].clone());
        assert_eq!(newest_of([&start, &much_later, &much_later]), Ok(2));
    }
}
