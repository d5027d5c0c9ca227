//! Lets a client's requests gather while it is busy with earlier replies.
//!
//! Each message costs the client more than its bytes do. A server that answers at once keeps it at
//! one request and one reply for each.

const STEP_NS: u64 = 4_000;
/// Within the time for which a worker polls, so that no timer is needed.
const LONGEST_NS: u64 = 80_000;

#[derive(Default)]
pub struct Gathering {
    pause_ns: u64,
}

impl Gathering {
    /// How long to leave the socket alone, when replies of `new_bytes` are about to join `unread_bytes`.
    pub fn next_pause_ns(&mut self, unread_bytes: u64, new_bytes: u64) -> u64 {
        self.pause_ns = match unread_bytes {
            0 => 0,
            _ if unread_bytes < new_bytes => self.pause_ns * 3 / 4,
            _ => LONGEST_NS.min(self.pause_ns + STEP_NS),
        };
        self.pause_ns
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_client_that_is_behind_is_left_alone_and_not_for_long() {
        let mut gathering = Gathering::default();
        assert_eq!(gathering.next_pause_ns(0, 4096), 0);
        let pauses_ns = [(); 100].map(|()| gathering.next_pause_ns(65_536, 4096));
        assert!(pauses_ns.is_sorted() && pauses_ns[99] == LONGEST_NS);
        assert!(gathering.next_pause_ns(4096, 65_536) < LONGEST_NS);
        assert_eq!(gathering.next_pause_ns(0, 65_536), 0);
    }
}
