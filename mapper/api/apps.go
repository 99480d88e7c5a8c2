package api

import (
	"context"
	"net/http"
)

// An App is a plugin that has been pushed. Its tenant's networks run it as wasm:NAME.
type App struct {
	Tenant   string   `json:"tenant"`
	Name     string   `json:"name"`
	Digest   string   `json:"digest"` // the module's SHA-256, in hex
	Size     int64    `json:"size"`
	Networks []string `json:"networks"` // that run it
}

// A Push says what pushing a plugin did.
type Push struct {
	App
	Action string `json:"action"` // "created", "changed" or "unchanged"

	Repeated bool `json:"-"` // as in a [Result]
}

// PushApp stores a WebAssembly module as a tenant's plugin. Networks that run the
// plugin restart on the new module.
func (c *Client) PushApp(ctx context.Context, tenant, name string, module []byte) (p Push, err error) {
	repeated, err := c.write(ctx, http.MethodPut, "apps/"+segment(tenant)+"/"+segment(name), rawBody{"application/wasm", module}, &p)
	p.Repeated = repeated
	return p, err
}

// Apps lists the plugins by tenant and name.
func (c *Client) Apps(ctx context.Context) (all []App, err error) {
	err = c.call(ctx, http.MethodGet, "apps", nil, &all)
	return all, err
}

// DeleteApp deletes a plugin that no network runs.
func (c *Client) DeleteApp(ctx context.Context, tenant, name string) error {
	_, err := c.write(ctx, http.MethodDelete, "apps/"+segment(tenant)+"/"+segment(name), nil, nil)
	return err
}
