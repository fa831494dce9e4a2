//! The filesystem without a mount, on a real pool.
