package mapper

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/weftnet/weft/mapper/internal/identity"
	"github.com/weftnet/weft/mapper/internal/ofswitch"
	"github.com/weftnet/weft/schema"
)

// The files that a controller writes into its state folder once it is ready.
const (
	AdminTokenFile = "admin.token"
	HostTokenFile  = "host.token"
	AddressFile    = "address" // the IP:PORT at which its own machine reaches it
	// OpenFlowAddressFile has the same for switches, as ssl:IP:PORT or tcp:IP:PORT, if they can connect.
	OpenFlowAddressFile = "openflow.address"
)

const (
	databaseFile = "weft.db"
	lockFile     = "controller.lock"
)

// lockState makes the state folder, and holds it until the file is closed or
// the process ends.
func lockState(dir string) (*os.File, error) {
	var f *os.File
	err := os.MkdirAll(dir, 0o700)
	if err == nil {
		f, err = os.OpenFile(filepath.Join(dir, lockFile), os.O_CREATE|os.O_RDWR, 0o600)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot use the state folder (%w): give --state a folder that you can write to", err)
	}
	if err := unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		_ = f.Close()
		if errors.Is(err, unix.EWOULDBLOCK) {
			return nil, fmt.Errorf("another controller is using %s: stop it, or give --state another folder", dir)
		}
		return nil, fmt.Errorf("locking %s: %w", f.Name(), err)
	}
	return f, nil
}

// instanceOf names the holder of a lock. No two processes that run at once have
// the same name, on any machine, even if one's state folder is a copy of the other's.
func instanceOf(lock *os.File) (string, error) {
	var stat unix.Stat_t
	if err := unix.Fstat(int(lock.Fd()), &stat); err != nil {
		return "", fmt.Errorf("reading %s: %w", lock.Name(), err)
	}
	boot, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil {
		return rand.Text(), nil // so a restart waits for the former run's lease to end
	}
	return fmt.Sprintf("%x", sha256.Sum256(fmt.Appendf(boot, "%d %d", stat.Dev, stat.Ino))), nil
}

// A stateFile is a file that clients need.
type stateFile struct{ path, line string }

func stateFiles(ctx context.Context, dir string, authority *identity.Authority, listening net.Addr, openFlow *ofswitch.Listener) ([]stateFile, error) {
	host, err := authority.Token(ctx, schema.RoleHost, filepath.Join(dir, HostTokenFile))
	if err != nil {
		return nil, fmt.Errorf("making the host token: %w", err)
	}
	admin, err := authority.Token(ctx, schema.RoleAdmin, filepath.Join(dir, AdminTokenFile))
	if err != nil {
		return nil, fmt.Errorf("making the admin token: %w", err)
	}
	var files []stateFile
	switch path := filepath.Join(dir, OpenFlowAddressFile); {
	case openFlow == nil:
		_ = os.Remove(path) // an earlier run's
	case openFlow.Plain:
		files = append(files, stateFile{path, "tcp:" + localAddress(openFlow.Addr()).String()})
	default:
		files = append(files, stateFile{path, "ssl:" + localAddress(openFlow.Addr()).String()})
	}
	return append(files, []stateFile{
		{filepath.Join(dir, AddressFile), localAddress(listening).String()},
		{filepath.Join(dir, HostTokenFile), host.Text()},
		{filepath.Join(dir, AdminTokenFile), admin.Text()},
	}...), nil
}

// announce writes the files. All are complete on disk before the first appears,
// so that whoever waits for one finds the others.
func announce(files []stateFile) error {
	for _, f := range files {
		if err := writeLine(f.path+".new", f.line); err != nil {
			return err
		}
	}
	for _, f := range files {
		if err := os.Rename(f.path+".new", f.path); err != nil {
			return err
		}
	}
	return nil
}

func writeLine(path, line string) error {
	_ = os.Remove(path) // left by a crash; if it stays, the next step says so
	f, err := os.OpenFile(path, os.O_CREATE|os.O_EXCL|os.O_WRONLY, 0o600)
	if err != nil {
		return err
	}
	_, err = f.WriteString(line + "\n")
	return errors.Join(err, f.Sync(), f.Close())
}
