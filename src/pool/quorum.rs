//! Which label counts, and when there are enough disks to write. No I/O.

use super::label::{DiskId, Label};

fn majority(voters: &[DiskId], present: impl Fn(DiskId) -> bool) -> bool {
    2 * voters.iter().filter(|&&id| present(id)).count() > voters.len()
}

/// Whether `label` counts once these disks hold it. Any two such sets share a disk, also across a
/// change of voters, so whoever opens the pool for writing sees every label that ever counted.
pub fn carries(label: &Label, present: impl Fn(DiskId) -> bool) -> bool {
    majority(&label.voters(), &present) && (label.outgoing.is_empty() || majority(&label.outgoing, &present))
}

/// Whether a change can be both decided and stored.
pub fn may_write(label: &Label, present: impl Fn(DiskId) -> bool) -> bool {
    let voters = label.voters();
    let here = voters.iter().filter(|&&id| present(id)).count();
    carries(label, &present) && here >= label.code.k() && voters.len() - here <= label.code.r()
}

/// The index of the label that all the others precede, or else of two that disagree.
pub fn newest(labels: &[&Label]) -> Result<usize, (usize, usize)> {
    let rank = |&index: &usize| (labels[index].lineage.forked_at, labels[index].epoch);
    let best = (0..labels.len()).max_by_key(rank).unwrap_or(0);
    labels.iter().position(|other| !labels[best].descends_from(other)).map_or(Ok(best), |other| Err((best, other)))
}

#[cfg(test)]
mod tests {
    use super::super::label::{Entry, Lineage, PoolId, Role};
    use super::*;
    use crate::code::{Family, Params};

    fn label(voters: &[DiskId], outgoing: &[DiskId], k: usize, r: usize) -> Label {
        let entry = |&id| Entry { id, role: Role::Active, path: "/d".into(), mount_point: "/".into() };
        Label {
            pool: PoolId(1),
            epoch: 5,
            lineage: Lineage::default(),
            code: Params::new(Family::Rs, k, r, 1, 0).unwrap(),
            shard_size: 1 << 20,
            members: voters.iter().map(entry).collect(),
            outgoing: outgoing.to_vec(),
            mirrors: Vec::new(),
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

    #[test]
    fn a_forced_history_follows_its_parent_only_if_that_stood_still() {
        let mut parent = label(&[DiskId(1), DiskId(2)], &[], 1, 1);
        let forced = Label { epoch: 20, lineage: Lineage { id: 9, parent: 0, forked_at: 5 }, ..parent.clone() };
        assert_eq!(newest(&[&parent, &forced]), Ok(1));
        parent.epoch = 7;
        assert_eq!(newest(&[&parent, &forced]), Err((1, 0)));
    }
}
