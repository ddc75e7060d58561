//! `rootsentry demo`: takes one resolver through the four classes of RFC 8509 §3, and then
//! through a whole rollover.

mod rate;
mod rollover;
mod stage;

use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Result, ensure};
use hickory_proto::op::ResponseCode;
use hickory_proto::rr::{Name, RecordType};
use rootsentry_sentinel::{Class, Label, Spelling};
use rootsentry_survey::stub::{self, Stub};

use self::stage::Stage;
use crate::control::{Command, Status, client};
use crate::output::{print, word};
use crate::settings::{Role, Settings};
use crate::{logging, process};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Leave it running until Ctrl-C, and print commands to try
    #[arg(long)]
    keep: bool,
}

pub(crate) fn run(args: &Args) -> Result<ExitCode> {
    logging::start(logging::Level::Error, logging::Format::Text);
    let stage = Stage::set()?;
    let (old, new) = (stage.old_key.tag(), stage.new_key.tag());
    print(format_args!(
        "A private root is signed by key {old}, and has published its next key, {new}.\n\
         Three queries ask a resolver whether it trusts {new} (RFC 8509).\n"
    ))?;
    if let Some(reason) = &stage.why_no_xdp {
        print(format_args!("Running on the socket path, without XDP: {reason}.\n"))?;
    }

    let plain = stage.start(Role::Serve, Settings { no_validation: true, ..stage.settings() })?;
    show(&stage, "1. A resolver that does not validate", Class::NonV)?;
    drop(plain);
    let unaware = stage.start(Role::Serve, Settings { no_sentinel: true, ..stage.settings() })?;
    show(&stage, "2. A validator with no filter", Class::Vind)?;
    drop(unaware);

    let _daemon = stage.start_with_sentinel()?;
    let status: Status = serde_json::from_value(client::ask(&stage.control(), &Command::Status)?)?;
    let path = word(status.datapath);
    show(
        &stage,
        &format!("3. The sentinel is on ({path}), and only the old key is trusted"),
        Class::Vold,
    )?;
    client::ask(
        &stage.control(),
        &Command::AnchorsAdd { text: stage.new_key.ds_line(&Name::root()) },
    )?;
    show(&stage, "4. The new key is added over the control socket", Class::Vnew)?;

    let [answered, failed, _] = names(&stage)?;
    let rate = stage.as_client(|| rate::measure(stage.resolver, &answered, &failed))?;
    print(format_args!(
        "{rate:.0} sentinel replies a second to one ordinary UDP client, each one checked."
    ))?;

    rollover::play(&stage)?;
    if args.keep {
        keep(&stage, &answered)?;
    }
    Ok(ExitCode::SUCCESS)
}

/// The is-ta, not-ta and bogus names.
fn names(stage: &Stage) -> Result<[Name; 3]> {
    let sentinel = |is_ta| {
        let label = Label { spelling: Spelling::RootKey, is_ta, key_tag: stage.new_key.tag() };
        stage.zone.prepend_label(label.to_string())
    };
    Ok([sentinel(true)?, sentinel(false)?, stage.zone.prepend_label("bogus")?])
}

fn show(stage: &Stage, title: &str, expected: Class) -> Result<()> {
    print(title)?;
    let mut answered = Vec::new();
    for name in names(stage)? {
        let reply = stage.as_client(|| {
            let stub = Stub { tcp: false, patience: Duration::from_secs(10) };
            let runtime = process::runtime()?;
            Ok(runtime.block_on(stub.ask(stage.resolver, &stub::query(&name, RecordType::A)))?)
        })?;
        let result = match (reply.answers.first(), reply.metadata.response_code) {
            (Some(record), _) => record.data.to_string(),
            (None, ResponseCode::ServFail) => "SERVFAIL".into(),
            (None, other) => other.to_string(),
        };
        print(format_args!("   {:<42}{result}", name.to_ascii()))?;
        answered.push(!reply.answers.is_empty());
    }
    let class = Class::of(answered[0], answered[1], answered[2]);
    print(format_args!("   => {class}\n"))?;
    ensure!(class == expected, "that should have been {expected}; please report this as a bug");
    Ok(())
}

fn keep(stage: &Stage, name: &Name) -> Result<()> {
    process::runtime()?.block_on(async {
        let stop = process::stop_signal()?;
        let (address, port) = (stage.resolver.ip(), stage.resolver.port());
        let sudo = if std::env::var_os("SUDO_USER").is_some() { "sudo " } else { "" };
        let dig = format!("{sudo}{}dig @{address} -p {port} {name}", stage.client_prefix());
        let ctl = format!(
            "{sudo}{} ctl --control {}",
            std::env::current_exe()?.display(),
            stage.control().display()
        );
        print(format_args!(
            "\nThe first resolver is still running, until Ctrl-C. In another terminal, try:\n  {dig}\n  {ctl} status\n  \
             {ctl} anchors remove {}\n  {dig}",
            stage.new_key.tag()
        ))?;
        stop.await;
        Ok(())
    })
}
