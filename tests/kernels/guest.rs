//! A kernel booted in QEMU, which sees the host's files read-only and the lab's directory.

use std::cell::{Cell, RefCell};
use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use rootsentry_lab::{Lab, Process, Run};

use crate::machine::Machine;

/// Emulation on a busy machine is slow.
const TIMEOUT: Duration = Duration::from_secs(600);

/// Like [`rootsentry_lab::wait_for`], at a guest's pace.
#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + TIMEOUT / 4;
    while !holds() {
        assert!(Instant::now() < deadline, "timed out waiting for {what}");
        sleep(Duration::from_millis(200));
    }
}

pub fn tail(text: &str, count: usize) -> String {
    let lines: Vec<&str> = text.lines().collect();
    lines[lines.len().saturating_sub(count)..].join("\n")
}

/// An unpacked `linux-image` package, on which depmod has run.
pub struct Kernel {
    directory: PathBuf,
    pub release: String,
    pub machine: &'static Machine,
    /// The root of the programs that run on it.
    userland: PathBuf,
}

impl Kernel {
    pub fn at(directory: &Path, userland: &Path) -> Self {
        let modules = fs::read_dir(directory.join("lib/modules"));
        let release = modules.ok().and_then(|mut entries| entries.next()?.ok());
        let release = release.expect("CANNOT RUN: no kernel there; use `cargo xtask test-kernels`");
        let release = release.file_name().into_string().unwrap();
        let [directory, userland] = [directory, userland].map(|path| path.canonicalize().unwrap());
        Self { directory, machine: Machine::for_kernel(&release), release, userland }
    }

    /// The `tcx` hook came with Linux 6.6.
    pub fn has_tcx(&self) -> bool {
        let version = self.release.split('.').take(2).map(|part| part.parse::<u32>().unwrap());
        version.ge([6, 6])
    }

    /// Packs busybox and the modules that it takes to mount the host's files.
    fn initramfs(&self, lab: &Lab) -> PathBuf {
        const PACK: &str = r#"
            mkdir bin sbin host modules
            cp "$3/bin/busybox" bin
            chmod +x init
            /sbin/modprobe -C /dev/null -d "$1" -S "$2" --show-depends -a virtio_pci 9pnet_virtio 9p |
                awk '$1 == "insmod" && !seen[$2]++ { print 100 + NR, $2 }' |
                while read -r order module; do
                    case $module in
                        *.xz) busybox xzcat "$module" ;;
                        *) cat "$module" ;;
                    esac > "modules/$order.ko"
                done
            find . | busybox cpio -o -H newc > ../initramfs.cpio
        "#;
        let root = lab.directory("initramfs");
        fs::write(root.join("init"), include_str!("init.sh")).unwrap();
        let mut pack = Command::new("sh");
        pack.args(["-ec", PACK, "sh"]).arg(&self.directory).arg(&self.release).arg(&self.userland);
        pack.current_dir(root).run();
        lab.path("initramfs.cpio")
    }
}

pub struct Guest<'a> {
    pub lab: &'a Lab,
    pub machine: &'static Machine,
    serial: RefCell<BufReader<UnixStream>>,
    scripts: Cell<u32>,
    pub has_stopped: Cell<bool>,
    qemu: Process,
}

impl<'a> Guest<'a> {
    /// Runs QEMU in the client's namespace. `hardware` is more of its command line.
    pub fn boot(lab: &'a Lab, kernel: &Kernel, hardware: &str) -> Self {
        let listener = UnixListener::bind(lab.path("serial")).unwrap();
        listener.set_nonblocking(true).unwrap();
        let &Machine { architecture, arguments, cpus, console, control, page_size } =
            kernel.machine;
        let mut command = lab.client.command(format!("qemu-system-{architecture}"));
        let machine = "-accel tcg -m 1024 -nodefaults -no-reboot -display none -serial stdio \
             -chardev socket,id=control,path=serial -monitor unix:monitor,server,nowait \
             -virtfs local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap \
             -virtfs local,path=.,mount_tag=lab,security_model=none";
        command.args([machine, arguments, hardware].into_iter().flat_map(str::split_whitespace));
        command.args(["-smp", &cpus.to_string()]);
        command
            .arg("-kernel")
            .arg(kernel.directory.join(format!("boot/vmlinuz-{}", kernel.release)));
        command.arg("-initrd").arg(kernel.initramfs(lab));
        command.arg("-append").arg(format!(
            "console={console} quiet panic=-1 no_timer_check cryptomgr.notests \
             control={control} kernel={} userland={} lab={}",
            kernel.directory.display(),
            kernel.userland.display(),
            lab.path("").display()
        ));
        let mut qemu = Process::spawn(command.current_dir(lab.path("")), &lab.path("console"));
        let mut serial = None;
        qemu.wait_until("QEMU", || {
            serial = listener.accept().ok();
            serial.is_some()
        });
        let (serial, _) = serial.unwrap();
        serial.set_read_timeout(Some(TIMEOUT)).unwrap();
        let serial = BufReader::new(serial).into();
        let guest = Self {
            lab,
            machine: kernel.machine,
            serial,
            scripts: 0.into(),
            has_stopped: false.into(),
            qemu,
        };
        assert!(guest.succeeded("booting"));
        assert_eq!(
            guest.shell("echo $(uname -rm) $(nproc) $(getconf PAGESIZE)").trim(),
            format!("{} {architecture} {cpus} {page_size}", kernel.release)
        );
        guest
    }

    fn succeeded(&self, what: &str) -> bool {
        let mut status = String::new();
        let read = self.serial.borrow_mut().read_line(&mut status);
        if !matches!(read, Ok(1..)) {
            self.has_stopped.set(true);
            let report = format!("the guest stopped at {what}\n{}", tail(&self.qemu.log(), 80));
            // A clean-up may find this out, and a second panic would abort.
            assert!(std::thread::panicking(), "{report}");
            eprintln!("{report}");
        }
        status.trim() == "0"
    }

    /// Runs a script in the lab's directory. Either way, the result is all that it printed.
    pub fn try_shell(&self, script: &str) -> Result<String, String> {
        if self.has_stopped.get() {
            return Err("the guest has stopped".into());
        }
        let name = format!("script-{}", self.scripts.replace(self.scripts.get() + 1));
        self.lab.write(&name, script);
        // If the guest has gone, reading says so.
        let _ = writeln!(self.serial.borrow_mut().get_mut(), "{name}");
        let succeeded = self.succeeded(script);
        let output = self.read(&format!("{name}.out"));
        if succeeded { Ok(output) } else { Err(output) }
    }

    #[track_caller]
    pub fn shell(&self, script: &str) -> String {
        match self.try_shell(script) {
            Ok(output) => output,
            Err(output) => panic!("in the guest: {script}\n{output}"),
        }
    }

    /// A file in the lab's directory.
    pub fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.lab.path(name)).unwrap_or_default()).into()
    }

    /// Plugs in or pulls out a card's cable.
    pub fn set_link(&self, card: &str, is_up: bool) {
        let mut monitor = UnixStream::connect(self.lab.path("monitor")).unwrap();
        writeln!(monitor, "set_link {card} {}", if is_up { "on" } else { "off" }).unwrap();
        wait_until("the carrier to change", || {
            self.shell(&format!("cat /sys/class/net/{card}/carrier")).starts_with('1') == is_up
        });
    }

    /// Starts a server in the background.
    pub fn spawn(&self, command: &str) -> Server<'_> {
        let log = format!("log-{}", self.scripts.get());
        let id = self.shell(&format!("{command} > {log} 2>&1 & echo $!")).trim().parse().unwrap();
        Server { guest: self, id, log }
    }
}

/// A process in the guest, which is stopped when this is dropped.
pub struct Server<'a> {
    guest: &'a Guest<'a>,
    id: u32,
    log: String,
}

impl Server<'_> {
    pub fn log(&self) -> String {
        self.guest.read(&self.log)
    }

    pub fn is_running(&self) -> bool {
        self.guest.try_shell(&format!("kill -0 {}", self.id)).is_ok()
    }
}

impl Drop for Server<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- the log of process {} in the guest\n{}", self.id, tail(&self.log(), 40));
        }
        let id = self.id;
        let _ = self.guest.try_shell(&format!(
            "kill {id}
             for _ in $(seq 300); do kill -0 {id} || exit 0; sleep 0.2; done
             kill -KILL {id}"
        ));
    }
}
