//! Where the daemon zeroes or discards on a disk, so that the guard can tell that from a stranger's work.

use std::ops::Range;

/// Beyond this many that nobody has taken, one range that spans them stands for all.
const MAX_ENDED: usize = 1024;

#[derive(Debug, Default)]
pub struct Zeroings {
    /// At most one for each request in flight.
    running: Vec<Range<u64>>,
    ended: Vec<Range<u64>>,
}

impl Zeroings {
    pub(super) fn begin(&mut self, bytes: &Range<u64>) {
        self.running.push(bytes.clone());
    }

    pub(super) fn end(&mut self, bytes: &Range<u64>) {
        if let Some(index) = self.running.iter().position(|it| it == bytes) {
            self.ended.push(self.running.swap_remove(index));
        }
        if self.ended.len() > MAX_ENDED {
            let span = self.ended.drain(..).reduce(|a, b| a.start.min(b.start)..a.end.max(b.end));
            self.ended.extend(span);
        }
    }

    pub fn take_ended(&mut self) -> Vec<Range<u64>> {
        std::mem::take(&mut self.ended)
    }

    /// Those that run, and those that have ended and are not yet taken.
    pub fn ranges(&self) -> impl Iterator<Item = Range<u64>> {
        self.running.iter().chain(&self.ended).cloned()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn too_many_ended_zeroings_become_their_span_and_running_ones_stay() {
        let mut zeroings = Zeroings::default();
        zeroings.begin(&(0..1));
        for start in (10..).step_by(2).take(MAX_ENDED + 1) {
            zeroings.begin(&(start..start + 1));
            zeroings.end(&(start..start + 1));
        }
        assert!(zeroings.take_ended().into_iter().eq(Some(10..2059)));
        assert!(zeroings.ranges().eq(Some(0..1)));
    }
}
