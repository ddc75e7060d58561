//! The daemon's log, on standard error.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use clap::ValueEnum;
use serde::{Deserialize, Serialize};
use tracing::callsite::Identifier;
use tracing::level_filters::LevelFilter;
use tracing::{Event, Subscriber};
use tracing_subscriber::layer::{Context, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Layer, Registry, fmt, reload};

const WINDOW: Duration = Duration::from_secs(60);
/// What one place in the code may log in a window.
const MAX_LINES: u32 = 100;
/// The eBPF programs' messages all come from one place.
const MAX_DEBUG_LINES: u32 = 10_000;

static LEVEL: OnceLock<reload::Handle<LevelFilter, Registry>> = OnceLock::new();
static SUPPRESSED: AtomicU64 = AtomicU64::new(0);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Level {
    Error,
    Warn,
    #[default]
    Info,
    /// Includes the eBPF programs' own messages
    Debug,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Format {
    #[default]
    Text,
    /// One object a line
    Json,
}

impl From<Level> for LevelFilter {
    fn from(level: Level) -> Self {
        match level {
            Level::Error => Self::ERROR,
            Level::Warn => Self::WARN,
            Level::Info => Self::INFO,
            Level::Debug => Self::DEBUG,
        }
    }
}

pub(crate) fn start(level: Level, format: Format) {
    let (level, handle) = reload::Layer::new(LevelFilter::from(level));
    let lines =
        fmt::layer().with_target(false).log_internal_errors(false).with_writer(std::io::stderr);
    let lines = match format {
        Format::Text => lines.boxed(),
        Format::Json => lines.json().flatten_event(true).boxed(),
    };
    Registry::default().with(level).with(RateLimit::default()).with(lines).init();
    LEVEL.get_or_init(|| handle);
}

pub(crate) fn set_level(level: Level) {
    // This fails only once the log itself is gone.
    let _ = LEVEL.get().map(|handle| handle.reload(level));
}

/// Lines that the rate limit has dropped.
pub(crate) fn suppressed() -> u64 {
    SUPPRESSED.load(Relaxed)
}

/// For each place in the code, when its window began and how much it has logged since.
#[derive(Default)]
struct RateLimit(Mutex<HashMap<Identifier, (Instant, u32)>>);

impl<S: Subscriber> Layer<S> for RateLimit {
    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        let mut places = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let (since, lines) =
            places.entry(event.metadata().callsite()).or_insert((Instant::now(), 0));
        if since.elapsed() >= WINDOW {
            (*since, *lines) = (Instant::now(), 0);
        }
        *lines = lines.saturating_add(1);
        let is_debug = *event.metadata().level() == tracing::Level::DEBUG;
        let is_allowed = *lines <= if is_debug { MAX_DEBUG_LINES } else { MAX_LINES };
        SUPPRESSED.fetch_add((!is_allowed).into(), Relaxed);
        is_allowed
    }
}
