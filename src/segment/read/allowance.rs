//! Memory that threads borrow and give back, and wait for when it is all lent.

use parking_lot::{Condvar, Mutex};

pub struct Allowance {
    total: usize,
    lent: Mutex<usize>,
    returned: Condvar,
}

/// Dropping it gives the memory back.
pub struct Loan<'a> {
    from: &'a Allowance,
    bytes: usize,
}

impl Allowance {
    pub fn new(total: usize) -> Self {
        Self { total, lent: Mutex::new(0), returned: Condvar::new() }
    }

    pub fn total(&self) -> usize {
        self.total
    }

    /// Whoever needs more than there is waits for all of it. A thread must not hold two loans of one allowance.
    pub fn borrow(&self, bytes: usize) -> Loan<'_> {
        let (bytes, mut lent) = (bytes.min(self.total), self.lent.lock());
        self.returned.wait_while(&mut lent, |lent| *lent + bytes > self.total);
        *lent += bytes;
        Loan { from: self, bytes }
    }
}

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        *self.from.lent.lock() -= self.bytes;
        self.from.returned.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

    use super::*;

    #[test]
    fn no_more_is_lent_than_there_is_and_everybody_is_served() {
        let (allowance, in_use) = (Allowance::new(10), AtomicUsize::new(0));
        let borrower = |bytes: usize| {
            for _ in 0..1000 {
                let loan = allowance.borrow(bytes);
                assert!(in_use.fetch_add(loan.bytes, SeqCst) + loan.bytes <= 10);
                in_use.fetch_sub(loan.bytes, SeqCst);
            }
        };
        std::thread::scope(|scope| {
            [3, 4, 6, 99].into_iter().for_each(|bytes| _ = scope.spawn(move || borrower(bytes)))
        });
    }
}
