//! Switches that take single protections out, so that the simulator can show that it would notice
//! their absence. Outside tests every one of them is always on.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Safeguard {
    /// Opening heeds the signs that the metadata at hand is stale, cut short or from another history.
    DoubtHistory,
    /// Shard files that no record explains are kept for a while.
    KeepUnexplained,
    /// A copy of the metadata is not deleted while it is being filled, and is read back before it is listed.
    OwnMirrors,
    /// What has not been verified, or is known to be damaged, lowers `can_lose`.
    CountOnlyVerified,
}

impl Safeguard {
    #[cfg(not(test))]
    pub fn is_on(self) -> bool {
        true
    }
}

#[cfg(test)]
thread_local! {
    static OFF: std::cell::Cell<&'static [Safeguard]> = const { std::cell::Cell::new(&[]) };
}

#[cfg(test)]
impl Safeguard {
    pub fn is_on(self) -> bool {
        !OFF.get().contains(&self)
    }

    /// Runs `work` on this thread without the given protections.
    pub fn without<T>(safeguards: &'static [Self], work: impl FnOnce() -> T) -> T {
        let before = OFF.replace(safeguards);
        let result = work();
        OFF.set(before);
        result
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_named_safeguards_are_off_and_only_meanwhile() {
        let states = || [Safeguard::DoubtHistory, Safeguard::OwnMirrors].map(Safeguard::is_on);
        assert_eq!(Safeguard::without(&[Safeguard::OwnMirrors], states), [true, false]);
        assert_eq!(states(), [true, true]);
    }
}
