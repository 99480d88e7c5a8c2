package lab

import (
	"go/build"
	"os"
	"os/exec"
	"path/filepath"
)

// BuildWeft returns the binary that WEFT_BINARY names, or else builds one for the test.
func BuildWeft(t Test) string {
	t.Helper()
	if binary := os.Getenv("WEFT_BINARY"); binary != "" {
		return binary
	}
	goTool, err := exec.LookPath("go")
	if err != nil { // as under sudo
		goTool = filepath.Join(build.Default.GOROOT, "bin", "go")
	}
	binary := filepath.Join(t.TempDir(), "weft")
	if out, err := exec.Command(goTool, "build", "-buildvcs=false", "-o", binary, "github.com/weftnet/weft/cmd/weft").CombinedOutput(); err != nil {
		t.Fatalf("building weft: %v\n%s", err, out)
	}
	return binary
}
