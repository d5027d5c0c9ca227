//! How the daemon stands to its configuration file.

use serde::{Deserialize, Serialize};

use crate::config::differences::Difference;

#[derive(Default, Serialize, Deserialize)]
pub struct ConfigurationStatus {
    /// `None` for a daemon that has only flags.
    pub file: Option<String>,
    /// Why the file cannot be used as it is now.
    pub problem: Option<String>,
    pub differences: Vec<Difference>,
}

impl ConfigurationStatus {
    /// None while the daemon is as its file says.
    pub fn lines(&self) -> Vec<String> {
        let file = self.file.as_deref().unwrap_or_default();
        if let Some(problem) = &self.problem {
            return vec![format!("The next start would fail on {file}: {problem}")];
        }
        let heading =
            (!self.differences.is_empty()).then(|| format!("The daemon differs from {file}:"));
        heading.into_iter().chain(self.differences.iter().map(|it| format!("  {it}"))).collect()
    }
}
