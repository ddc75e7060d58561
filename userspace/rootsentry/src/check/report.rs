//! What a check has found.

use std::fmt::{self, Display};

use serde::Serialize;

use crate::output::{table, word};

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Grade {
    Ok,
    Warning,
    /// The daemon would not start, or would answer wrongly.
    Error,
}

#[derive(Serialize)]
struct Finding {
    subject: &'static str,
    grade: Grade,
    message: String,
}

#[derive(Default, Serialize)]
pub(super) struct Report {
    findings: Vec<Finding>,
    pub(super) next: String,
}

impl Report {
    pub(super) fn add(&mut self, subject: &'static str, grade: Grade, message: impl Display) {
        let message = format!("{message:#}");
        // A running daemon may have said it already.
        if self
            .findings
            .iter()
            .all(|finding| (&finding.message, finding.grade) != (&message, grade))
        {
            self.findings.push(Finding { subject, grade, message });
        }
    }

    /// Adds a success, or else a failure of the given grade. Returns which.
    pub(super) fn judge(
        &mut self,
        subject: &'static str,
        grade: Grade,
        outcome: Result<impl Display, impl Display>,
    ) -> bool {
        match &outcome {
            Ok(message) => self.add(subject, Grade::Ok, message),
            Err(problem) => self.add(subject, grade, problem),
        }
        outcome.is_ok()
    }

    pub(super) fn has_error_other_than(&self, subject: &str) -> bool {
        self.findings
            .iter()
            .any(|finding| finding.grade == Grade::Error && finding.subject != subject)
    }

    pub(super) fn first_error(&self) -> Option<&str> {
        let error = self.findings.iter().find(|finding| finding.grade == Grade::Error);
        error.map(|finding| finding.message.as_str())
    }
}

impl Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let row = |finding: &Finding| {
            [word(finding.grade), finding.subject.into(), finding.message.clone()]
        };
        write!(f, "{}\n\nNext: {}", table(["", "", ""], self.findings.iter().map(row)), self.next)
    }
}
