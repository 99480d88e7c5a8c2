package lab

import "os"

// A Test is the part of testing.TB that this package uses. The demo links this
// package, and should not link package testing.
type Test interface {
	Helper()
	TempDir() string
	Fatalf(format string, args ...any)
	Skipf(format string, args ...any)
}

// Require ends a test that lacks something it needs: with a failure when CI is
// set, and otherwise with a skip.
func Require(t Test, need string, lack error) {
	t.Helper()
	if lack == nil {
		return
	}
	if os.Getenv("CI") == "true" {
		t.Fatalf("this test needs %s: %v", need, lack)
	}
	t.Skipf("this test needs %s: %v", need, lack)
}
