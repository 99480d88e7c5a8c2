package cli

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"text/tabwriter"
	"unicode/utf16"

	"github.com/weftnet/weft/mapper/api"
)

// printList prints items as a JSON array, or as a table under the words of header.
func printList[T any](w io.Writer, items []T, asJSON bool, header string, row func(T) []any) error {
	if asJSON {
		return printJSON(w, append([]T{}, items...))
	}
	buffer := bufio.NewWriter(w) // which keeps the first error for Flush
	table := tabwriter.NewWriter(buffer, 0, 0, 2, ' ', 0)
	_, _ = fmt.Fprintln(table, strings.ReplaceAll(header, " ", "\t"))
	for _, item := range items {
		var cells []string
		for _, value := range row(item) {
			cells = append(cells, cmp.Or(printable(fmt.Sprint(value)), "-"))
		}
		_, _ = fmt.Fprintln(table, strings.Join(cells, "\t"))
	}
	return cmp.Or(table.Flush(), buffer.Flush())
}

func printJSON(w io.Writer, value any) error { return printIndented(w, value, "  ") }

// printIndented prints JSON, on one line if indent is empty. It also escapes the characters
// that JSON allows but a terminal acts on, such as U+009B. They can only be inside strings.
func printIndented(w io.Writer, value any, indent string) error {
	var text strings.Builder
	encoder := json.NewEncoder(&text)
	encoder.SetIndent("", indent)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(value); err != nil {
		return err
	}
	buffer := bufio.NewWriter(w) // which keeps the first error for Flush
	for _, r := range text.String() {
		if r == '\n' || strconv.IsGraphic(r) {
			_, _ = buffer.WriteRune(r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			_, _ = fmt.Fprintf(buffer, `\u%04x`, unit)
		}
	}
	return buffer.Flush()
}

// A page gathers lines that are safe to print, whoever wrote the values in them.
type page struct{ text strings.Builder }

func (p *page) line(format string, args ...any) {
	p.text.WriteString(printable(fmt.Sprintf(format, args...)) + "\n")
}

func (p *page) writeTo(w io.Writer) error {
	_, err := io.WriteString(w, p.text.String())
	return err
}

func (c *Client) warn(warnings ...string) {
	var p page
	for _, warning := range warnings {
		p.line("warning: %s", warning)
	}
	_ = p.writeTo(c.warnings)
}

// printable escapes whatever a terminal would act on and not show.
func printable(s string) string {
	var b strings.Builder
	for _, r := range s {
		if strconv.IsGraphic(r) {
			b.WriteRune(r)
		} else {
			b.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
	}
	return b.String()
}

// PrintError prints why a command failed. Problems in spec files keep the form
// FILE:LINE: CAUSE, which editors know.
func PrintError(w io.Writer, err error) {
	message := "weft: " + err.Error()
	refusal, refused := errors.AsType[*api.Error](err)
	if refused && refusal.Status == http.StatusUnprocessableEntity && !errors.Is(err, api.ErrOutcomeUnknown) {
		message = refusal.Detail + "\nweft: nothing was changed"
	} else if errors.Is(err, context.Canceled) {
		message = strings.Replace(message, context.Canceled.Error(), "interrupted", 1)
	}
	for line := range strings.SplitSeq(message, "\n") {
		_, _ = fmt.Fprintln(w, printable(line))
	}
}
