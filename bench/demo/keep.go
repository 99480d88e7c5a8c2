package demo

import (
	"fmt"
	"os"
	"regexp"
	"strings"

	"github.com/weftnet/weft/bench/internal/lab"
)

// printHints prints shell functions that reach into the running deployment.
func (d *demo) printHints(binary string) {
	sudo := ""
	if os.Getenv("SUDO_USER") != "" && !inUserNamespace() {
		sudo = "sudo "
	}
	function := func(name string, ns *lab.Namespace, command ...string) {
		words := []string{sudo + "nsenter", "--net=" + ns.Path()}
		if inUserNamespace() {
			words = append(words, fmt.Sprintf("--user=/proc/%d/ns/user", os.Getpid()), "--preserve-credentials")
		}
		for _, word := range command {
			words = append(words, shellQuote(word))
		}
		d.printf("  %s() { %s \"$@\"; }\n", name, strings.Join(words, " "))
	}

	d.printf("\nAll checks passed. Paste these into another terminal:\n\n")
	function("weft", d.lab.Underlay, append(append([]string{"env"}, d.lab.ClientEnv()...), binary)...)
	for _, t := range d.tenants() {
		for _, g := range t.guests() {
			function(t.name+"_"+g.Name, g.Namespace)
		}
	}
	d.printf("\nThen try:\n\n")
	d.printf("  weft get endpoints\n")
	for _, command := range d.suggestions {
		d.printf("  %s\n", command)
	}
	d.printf("  acme_web ping -c 3 %s\n", d.acme.db.IPv4)
	d.printf("  globex_db sh\n")
	d.printf("  %ssqlite3 %s 'SELECT * FROM endpoints'\n", sudo, shellQuote(d.lab.ControllerFile("weft.db")))
	d.printf("\nCtrl-C ends the demo and removes all of it.\n")
}

var plainWord = regexp.MustCompile(`^[\w/.:=-]+$`)

func shellQuote(word string) string {
	if plainWord.MatchString(word) {
		return word
	}
	return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
}
