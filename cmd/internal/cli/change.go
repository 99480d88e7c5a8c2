package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/weftnet/weft/datapath/trust"
	"github.com/weftnet/weft/mapper"
	"github.com/weftnet/weft/mapper/api"
	"github.com/weftnet/weft/schema"
	"github.com/weftnet/weft/schema/spec"
)

const (
	// maxNotices is how many warnings or failures one command prints.
	maxNotices = 20
	// firstWait is how much of a wait goes with the apply itself. The difference is
	// not printed until that is over.
	firstWait = time.Second

	repeatedWarning = "another controller was asked first, and may have made some of the change: what it did is not shown"
)

// A Client carries out commands.
type Client struct {
	api           *api.Client
	in            io.Reader
	out, warnings io.Writer
}

// NewClient returns a client of the target, on the given standard streams.
func NewClient(target Target, in io.Reader, out, warnings io.Writer) (*Client, error) {
	addresses, tokenFile, err := target.Resolve(mapper.AdminTokenFile)
	if err != nil {
		return nil, err
	}
	token, err := trust.ReadToken(tokenFile)
	if err != nil {
		return nil, err
	}
	return &Client{api.NewClusterClient(addresses, token), in, out, warnings}, nil
}

// Close closes the connections.
func (c *Client) Close() { c.api.Close() }

// Apply applies spec files, and then waits for the hosts for at most wait, unless
// that is zero.
func (c *Client) Apply(ctx context.Context, paths []string, dryRun bool, wait time.Duration) error {
	files, err := c.readFiles(ctx, paths)
	if err != nil {
		return err
	}
	request := api.ApplyRequest{Files: files, DryRun: dryRun, WaitMS: min(wait, firstWait).Milliseconds()}
	result, err := c.api.Apply(ctx, request)
	if err != nil {
		return err
	}
	if dryRun {
		return c.printResult(result, " (dry run)")
	}
	return c.finish(ctx, result, wait)
}

// DeleteNetwork deletes a network, and waits as Apply does.
func (c *Client) DeleteNetwork(ctx context.Context, tenant, name string, wait time.Duration) error {
	result, err := c.api.DeleteNetwork(ctx, tenant, name)
	return c.finishDelete(ctx, result, err, wait)
}

func (c *Client) finishDelete(ctx context.Context, result api.Result, err error, wait time.Duration) error {
	if errors.Is(err, api.ErrGone) && wait != 0 {
		return fmt.Errorf("%w; --wait cannot tell whether the hosts have dropped it", err)
	} else if err != nil {
		return c.allowGone(err)
	}
	return c.finish(ctx, result, wait)
}

// DeleteHost forgets a host.
func (c *Client) DeleteHost(ctx context.Context, name string) error {
	if err := schema.CheckHostName(name); err != nil {
		return err
	}
	if err := c.api.DeleteHost(ctx, name); err != nil {
		return c.allowGone(err)
	}
	_, err := fmt.Fprintf(c.out, "host %s deleted\n", name)
	return err
}

// allowGone turns the error of a delete that has what it wanted into a warning.
func (c *Client) allowGone(err error) error {
	if !errors.Is(err, api.ErrGone) {
		return err
	}
	c.warn(err.Error())
	return nil
}

func (c *Client) readFiles(ctx context.Context, paths []string) (files []api.File, err error) {
	total := 0
	for _, path := range paths {
		file, err := c.readFile(ctx, path, spec.MaxFileSize, "split it into several files")
		if err != nil {
			return nil, err
		}
		if total += len(file.Data); total > api.MaxApplyBytes {
			return nil, fmt.Errorf("the files hold more than %d MiB together: apply them in parts", api.MaxApplyBytes>>20)
		}
		files = append(files, file)
	}
	return files, nil
}

// readFile reads a file of at most limit bytes, and gives the advice for a larger
// one. It gives up when ctx ends, since a read from a terminal or a pipe may block
// for ever. That read then ends with the process.
func (c *Client) readFile(ctx context.Context, path string, limit int, advice string) (api.File, error) {
	file := api.File{Name: "<stdin>"}
	read := func() (err error) {
		r := c.in
		if path != "-" {
			f, err := os.Open(path)
			if err != nil {
				return err
			}
			defer func() { _ = f.Close() }()
			file.Name, r = path, f
		}
		if file.Data, err = io.ReadAll(io.LimitReader(r, int64(limit)+1)); len(file.Data) > limit {
			return fmt.Errorf("%s is larger than %d MiB: %s", file.Name, limit>>20, advice)
		}
		return err
	}
	done := make(chan error, 1)
	go func() { done <- read() }()
	select {
	case err := <-done:
		return file, err
	case <-ctx.Done():
		return api.File{}, ctx.Err()
	}
}

func (c *Client) printResult(result api.Result, remark string) error {
	var p page
	if f := result.Fabric; f != nil {
		p.line("fabric %s%s", f.Action, remark)
		for _, line := range f.Lines {
			p.line("  %s", line)
		}
	}
	for _, n := range result.Networks {
		p.line("network %s/%s %s%s", n.Tenant, n.Name, n.Action, remark)
		for _, line := range n.Lines {
			p.line("  %s", line)
		}
	}
	err := p.writeTo(c.out)
	if result.Repeated {
		c.warn(repeatedWarning)
	}
	c.warn(result.Warnings...)
	return err
}

// finish prints a change that has been stored, and waits for it if asked to.
func (c *Client) finish(ctx context.Context, result api.Result, wait time.Duration) error {
	if wait != 0 {
		result.Warnings = nil // the wait reports the same, and more
	}
	if err := c.printResult(result, ""); err != nil || wait == 0 {
		return err
	}
	return c.await(ctx, result, wait)
}

// await fails unless a change that has been stored is enforced in time.
func (c *Client) await(ctx context.Context, result api.Result, wait time.Duration) error {
	left := wait
	if result.Convergence != nil {
		left -= firstWait
	}
	state, err := c.api.Wait(ctx, result, left)
	if err != nil {
		return fmt.Errorf("the change is stored, but waiting for it failed: %w", err)
	}
	return c.report(result, state, wait)
}

// report prints a wait's warnings, and fails unless the change is enforced.
func (c *Client) report(result api.Result, state api.Convergence, wait time.Duration) error {
	c.warn(noticeLines(result, state.Warnings)...)
	headline, causes := "the change is stored, but cannot be enforced:", state.Failed
	if len(causes) == 0 {
		headline, causes = fmt.Sprintf("the change is stored, but is not enforced after %v:", wait), state.Pending
	}
	if len(causes) == 0 {
		return nil
	}
	return errors.New(headline + "\n  " + strings.Join(noticeLines(result, causes), "\n  "))
}

func noticeLines(result api.Result, notices []api.Notice) (lines []string) {
	prefix := map[int64]string{}
	for _, n := range result.Networks {
		prefix[n.ID] = n.Tenant + "/" + n.Name + ": "
	}
	for _, n := range result.Moved {
		prefix[n.ID] = n.Tenant + "/" + n.Name + ": "
	}
	for i, notice := range notices {
		if i == maxNotices {
			return append(lines, fmt.Sprintf("and %d more: see \"weft get networks\" and \"weft get endpoints\"", len(notices)-i))
		}
		lines = append(lines, printable(prefix[notice.Network]+notice.Message))
	}
	return lines
}
