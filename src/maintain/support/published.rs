//! A value that one owner changes, and that the status reads without waiting for the owner's work.

use std::sync::Arc;

use parking_lot::Mutex;

/// The owner's end.
#[derive(Default)]
pub struct Published<T>(Arc<Mutex<T>>);

/// A reader's end.
pub struct Subscription<T>(Arc<Mutex<T>>);

impl<T: Clone> Published<T> {
    pub fn get(&self) -> T {
        self.0.lock().clone()
    }

    pub fn set(&self, value: T) {
        *self.0.lock() = value;
    }

    /// `change` must neither wait nor take a lock.
    pub fn update(&self, change: impl FnOnce(&mut T)) {
        change(&mut self.0.lock());
    }

    pub fn subscribe(&self) -> Subscription<T> {
        Subscription(self.0.clone())
    }
}

impl<T: Clone> Subscription<T> {
    pub fn get(&self) -> T {
        self.0.lock().clone()
    }
}
