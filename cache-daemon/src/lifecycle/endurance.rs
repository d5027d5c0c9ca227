//! Carries a cache's endurance account across restarts, in a note. No data depends on it.

use super::Local;
use super::cache::SharedCache;
use super::markers::Note;
use crate::policy::endurance::Account;
use crate::runtime::locked;

/// The note is renewed when the account has changed by this share of the cache, which is so the
/// most that a crash forgets.
const NOTED_SHARE: u64 = 64;

fn data_bytes(cache: &SharedCache) -> u64 {
    cache.roster.extent().data_bytes(&cache.layout)
}

impl<S> Local<S> {
    /// A cache with no note is new to the budget. One whose note cannot be read has no credit.
    pub(super) async fn open_account(&self, cache: &SharedCache) {
        let (folder, cache_id) = (self.shared.folder.clone(), cache.layout.cache_id);
        let account = match self.runtime.off_thread(move || folder.endurance(cache_id)).await {
            Ok(Note::Found(account)) => account,
            Ok(Note::Missing) => Account::default(),
            _ => Account { credited_cache_bytes: data_bytes(cache), ..Account::default() },
        };
        self.shared.endurance.open(account, data_bytes(cache));
        let opened = self.shared.endurance.account(self.runtime.now_ns());
        *locked(&self.shared.noted_account) = Some((cache_id, opened));
    }

    /// Follows the cache's size too. The last note of a run is exact.
    pub async fn note_account(&self, is_last: bool) {
        let shared = &self.shared;
        let (Some(cache), Some((cache_id, noted))) =
            (shared.cache(), *locked(&shared.noted_account))
        else {
            return;
        };
        shared.endurance.set_cache_bytes(data_bytes(&cache));
        let account = shared.endurance.account(self.runtime.now_ns());
        let change_bytes = (account.written_bytes.abs_diff(noted.written_bytes))
            .max(account.credit_bytes.abs_diff(noted.credit_bytes));
        let least_bytes = if is_last { 0 } else { data_bytes(&cache) / NOTED_SHARE };
        if cache_id == cache.layout.cache_id && change_bytes > least_bytes {
            let folder = shared.folder.clone();
            let written =
                self.runtime.off_thread(move || folder.note_endurance(cache_id, &account));
            match written.await.flatten() {
                Ok(()) => {
                    let mut noted = locked(&shared.noted_account);
                    noted.iter_mut().filter(|it| it.0 == cache_id).for_each(|it| it.1 = account);
                }
                Err(error) => tracing::debug!("the endurance that is spent is not noted: {error}"),
            }
        }
    }
}
