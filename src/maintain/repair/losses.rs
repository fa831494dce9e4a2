//! The ranges of files that cannot be read, as the status shows them.

use parking_lot::Mutex;

use crate::status::Damage;

#[derive(Default)]
pub struct Losses(Mutex<State>);

#[derive(Default)]
struct State {
    listed: Vec<Damage>,
    /// Whether lost ranges have been recorded that `listed` does not show yet.
    has_unlisted: bool,
}

impl Losses {
    /// Call it before recording lost ranges, so that the status is never better than the table.
    pub fn note_new(&self) {
        self.0.lock().has_unlisted = true;
    }

    pub fn has_unlisted(&self) -> bool {
        self.0.lock().has_unlisted
    }

    /// Says that the list is current: as it stands, or as `listed`.
    pub(super) fn mark_current(&self, listed: Option<Vec<Damage>>) {
        let mut state = self.0.lock();
        state.has_unlisted = false;
        if let Some(listed) = listed {
            state.listed = listed;
        }
    }

    /// The list, and whether anything is lost, listed or not.
    pub fn get(&self) -> (Vec<Damage>, bool) {
        let state = self.0.lock();
        (state.listed.clone(), state.has_unlisted || !state.listed.is_empty())
    }
}
