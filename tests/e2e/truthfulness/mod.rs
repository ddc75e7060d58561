//! The sentinel says what the validator really trusts, or a warning stands.

mod differences;
mod discovery;
mod other_servers;
mod own_sentinel;
mod phases;
mod pi_hole;
mod recovery;
mod recursor;
mod recursor_keys;
mod unusable_keys;
mod validating;
mod validator;
pub mod verdicts;
