//! The SSD's endurance budget, and the price of flash that follows from it.
//!
//! The budget is a credit in bytes. It starts at one filling of the cache, grows at the allowed rate,
//! and falls with every write to the cache. It is as valuable as it is scarce.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};

use serde::{Deserialize, Serialize};

use crate::units::SECOND_NS;

/// Consumer SSDs are rated for about 600 drive writes, and this spreads them over five years.
pub const DEFAULT_DRIVE_WRITES_PER_DAY: f64 = 0.3;
const DAY_NS: f64 = 86_400.0 * SECOND_NS as f64;
/// So many days of budget can be saved beyond one filling, or owed.
const CARRIED_DAYS: f64 = 7.0;
/// Below this share of the cache, the credit is kept for what pays the full price.
const RESERVE_SHARE: f64 = 1.0 / 32.0;
/// Over this share above the reserve, the price falls to nothing.
const RAMP_SHARE: f64 = 1.0 / 16.0;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Terms {
    /// One that is given also limits the writes that pay the full price.
    pub drive_writes_per_day: Option<f64>,
    /// One that is given applies whatever the credit.
    pub flash_seconds_per_gib: Option<f64>,
}

/// What outlives the daemon.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Account {
    pub written_bytes: u64,
    pub credit_bytes: i64,
    /// The largest size whose first filling has been credited.
    pub credited_cache_bytes: u64,
}

/// How scarce flash writes are at one moment.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Scarcity {
    /// The share of the price that is waived.
    pub free_share: f64,
    /// The writes that plans may cause, in quotas a day.
    pub drive_writes_per_day: f64,
}

impl Default for Scarcity {
    fn default() -> Self {
        Self { free_share: 0.0, drive_writes_per_day: f64::INFINITY }
    }
}

#[derive(Debug, Default)]
struct Ledger {
    terms: Terms,
    cache_bytes: u64,
    account: Account,
    /// The time up to which the credit has grown.
    earned_ns: Option<u64>,
    /// The clock's time as a share of real time, if a miniature is replayed.
    time_scale: Option<f64>,
}

impl Ledger {
    fn daily_bytes(&self) -> f64 {
        let rate = self.terms.drive_writes_per_day.unwrap_or(DEFAULT_DRIVE_WRITES_PER_DAY);
        rate * self.cache_bytes as f64
    }

    /// The credit, as a share of the cache.
    fn credit_share(&self) -> f64 {
        self.account.credit_bytes as f64 / self.cache_bytes.max(1) as f64
    }

    fn surplus_share(&self) -> f64 {
        ((self.credit_share() - RESERVE_SHARE) / RAMP_SHARE).clamp(0.0, 1.0)
    }
}

/// One for the whole cache. Any thread may use it.
#[derive(Debug, Default)]
pub struct Endurance {
    /// Writes that the ledger does not have yet, so that a write takes no lock.
    unbooked_bytes: AtomicU64,
    ledger: Mutex<Ledger>,
}

impl Endurance {
    fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.ledger.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn ledger_at(&self, now_ns: u64) -> MutexGuard<'_, Ledger> {
        let mut ledger = self.ledger();
        let (spent_bytes, daily_bytes) =
            (self.unbooked_bytes.swap(0, Relaxed), ledger.daily_bytes());
        let elapsed_ns = now_ns.saturating_sub(*ledger.earned_ns.get_or_insert(now_ns));
        // Whole seconds, or rounding would take the earnings of a busy disk.
        let elapsed_ns = elapsed_ns / SECOND_NS * SECOND_NS;
        ledger.earned_ns = ledger.earned_ns.map(|ns| ns + elapsed_ns);
        let carried_bytes = daily_bytes * CARRIED_DAYS;
        let most_bytes = ledger.cache_bytes as f64 + carried_bytes;
        let day_ns = DAY_NS * ledger.time_scale.unwrap_or(1.0);
        let account = &mut ledger.account;
        let earned_bytes = daily_bytes * elapsed_ns as f64 / day_ns;
        let saved_bytes = (account.credit_bytes as f64 + earned_bytes).min(most_bytes);
        account.credit_bytes = (saved_bytes - spent_bytes as f64).max(-carried_bytes) as i64;
        account.written_bytes = account.written_bytes.saturating_add(spent_bytes);
        ledger
    }

    /// For a clock on which a day takes this share of a day.
    pub fn with_time_scale(share: f64) -> Self {
        let endurance = Self::default();
        endurance.ledger().time_scale = Some(share);
        endurance
    }

    pub fn set_terms(&self, terms: Terms) {
        self.ledger().terms = terms;
    }

    /// For a cache that is taken up. Time in which the daemon did not run has earned nothing.
    pub fn open(&self, account: Account, cache_bytes: u64) {
        self.unbooked_bytes.store(0, Relaxed);
        let mut ledger = self.ledger();
        *ledger = Ledger { cache_bytes, account, earned_ns: None, ..*ledger };
        drop(ledger);
        self.set_cache_bytes(cache_bytes);
    }

    pub fn set_cache_bytes(&self, cache_bytes: u64) {
        let mut ledger = self.ledger();
        ledger.cache_bytes = cache_bytes;
        let account = &mut ledger.account;
        let new_bytes = cache_bytes.saturating_sub(account.credited_cache_bytes);
        account.credit_bytes = account.credit_bytes.saturating_add_unsigned(new_bytes);
        account.credited_cache_bytes += new_bytes;
    }

    pub fn spend(&self, written_bytes: u64) {
        self.unbooked_bytes.fetch_add(written_bytes, Relaxed);
    }

    pub fn account(&self, now_ns: u64) -> Account {
        self.ledger_at(now_ns).account
    }

    pub fn daily_bytes(&self) -> u64 {
        self.ledger().daily_bytes() as u64
    }

    pub fn scarcity(&self, now_ns: u64) -> Scarcity {
        let ledger = self.ledger_at(now_ns);
        let Terms { drive_writes_per_day, flash_seconds_per_gib } = ledger.terms;
        let reserve_left = (ledger.credit_share() / RESERVE_SHARE).clamp(0.0, 1.0);
        Scarcity {
            free_share: if flash_seconds_per_gib.is_some() { 0.0 } else { ledger.surplus_share() },
            drive_writes_per_day: drive_writes_per_day
                .map_or(f64::INFINITY, |it| it * reserve_left),
        }
    }

    /// The seconds that a GiB of background fill costs, if the budget has room for any.
    pub fn price_of_fill(&self, now_ns: u64) -> Option<f64> {
        let ledger = self.ledger_at(now_ns);
        (ledger.surplus_share() >= 1.0).then(|| ledger.terms.flash_seconds_per_gib.unwrap_or(0.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::units::GIB;

    const DAY: u64 = DAY_NS as u64;

    fn opened(terms: Terms) -> Endurance {
        let endurance = Endurance::default();
        endurance.set_terms(terms);
        endurance.open(Account::default(), 100 * GIB);
        endurance
    }

    #[test]
    fn the_first_filling_is_free_and_then_each_day_frees_its_budget() {
        let endurance = opened(Terms::default());
        let free_gib = |now_ns: u64| {
            let is_free = |_: &u64| endurance.scarcity(now_ns).free_share > 0.0;
            (0..1000).take_while(is_free).inspect(|_| endurance.spend(GIB)).count()
        };
        assert_eq!([0, DAY, 2 * DAY, 100 * DAY].map(free_gib), [97, 30, 30, 307]);
        endurance.spend(60 * GIB);
        assert_eq!([100 * DAY, 102 * DAY, 103 * DAY].map(free_gib), [0, 0, 30]);
        assert_eq!(endurance.scarcity(103 * DAY).drive_writes_per_day, f64::INFINITY);
    }

    #[test]
    fn a_given_price_is_never_waived_and_a_given_rate_ends_with_the_credit() {
        let endurance =
            opened(Terms { drive_writes_per_day: Some(2.0), flash_seconds_per_gib: Some(5.0) });
        assert_eq!(endurance.scarcity(0), Scarcity { free_share: 0.0, drive_writes_per_day: 2.0 });
        assert_eq!(endurance.price_of_fill(0), Some(5.0));
        endurance.spend(100 * GIB);
        assert_eq!(endurance.scarcity(0).drive_writes_per_day, 0.0);
        assert_eq!(endurance.price_of_fill(0), None);
    }

    #[test]
    fn only_new_flash_gets_a_first_filling() {
        let endurance = opened(Terms::default());
        endurance.spend(100 * GIB);
        endurance.open(endurance.account(0), 50 * GIB);
        endurance.set_cache_bytes(120 * GIB);
        assert_eq!(endurance.account(DAY).credit_bytes, 20 * GIB as i64);
    }
}
