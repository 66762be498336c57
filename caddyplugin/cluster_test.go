//go:build unix

package caddyplugin

import (
	"crypto/tls"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	caddycmd "github.com/caddyserver/caddy/v2/cmd"

	"github.com/ctstaple/ctstaple/internal/test/testenv"
	"github.com/ctstaple/ctstaple/internal/test/tlstest"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/verifier"
)

// actAsCaddy, in its environment, makes the test binary a Caddy. A process has room for only one.
const actAsCaddy = "CTSTAPLE_TEST_CADDY"

func TestMain(m *testing.M) {
	if os.Getenv(actAsCaddy) != "" {
		caddycmd.Main()
		return
	}
	m.Run()
}

const (
	firstSite    = "a.example"
	secondSite   = "b.example"
	onDemandName = "customer.example"
)

// A node is one Caddy process of a cluster.
type node struct {
	*rig
	process *exec.Cmd
	sites   map[string]bool // whether its configuration has each
	frozen  map[string]int  // for a site that it does not have, the orders so far
}

// A cluster is two Caddys on one storage, and an operator who acts on them at random.
type cluster struct {
	*rig
	world *world
	nodes []*node
	rand  *rand.Rand

	keyPairs map[string]tls.Certificate // all that have been seen in the storage, by serial number
	backups  map[string][]string        // copies of each name's folder
	damaged  map[string]bool
}

func newCluster(t *testing.T, seed uint64) *cluster {
	w, r := newWorldRig(t)
	c := &cluster{
		rig: r, world: w, rand: rand.New(rand.NewPCG(seed, 0)),
		keyPairs: map[string]tls.Certificate{}, backups: map[string][]string{}, damaged: map[string]bool{},
	}
	for range 2 {
		own := &rig{Log: r.Log, t: t, dir: r.dir, addr: testenv.FreeAddr(t), admin: testenv.FreeAddr(t), roots: r.roots}
		own.base = strings.NewReplacer(r.admin, own.admin, "https_port "+port(r.addr), "https_port "+port(own.addr)).Replace(r.base)
		n := &node{rig: own, sites: map[string]bool{firstSite: true, secondSite: true}, frozen: map[string]int{}}
		c.nodes = append(c.nodes, n)
		t.Cleanup(n.stop)
		c.start(n)
	}
	w.with(func() { w.delay = 100 * time.Millisecond }) // so that actions fall during orders
	return c
}

func (c *cluster) configOf(n *node, sites ...string) []byte {
	sites = append(sites, c.world.site(n.rig, "https://"+onDemandName, "on_demand"))
	for _, name := range slices.Sorted(maps.Keys(n.sites)) {
		if n.sites[name] {
			sites = append(sites, c.world.site(n.rig, name))
		}
	}
	return n.config(c.world.globals(n.rig), sites...)
}

func (c *cluster) start(n *node) {
	c.clearDamage()
	file := filepath.Join(c.t.TempDir(), "caddy.json")
	check(c.t, os.WriteFile(file, c.configOf(n), 0o600))
	n.process = exec.Command(os.Args[0], "run", "--config", file)
	n.process.Env = append(os.Environ(), actAsCaddy+"=1")
	n.process.Stderr = new(strings.Builder)
	check(c.t, n.process.Start())
	tlstest.Eventually(c.t, "Caddy to start", func() bool { return strings.HasPrefix(n.ask("/ctstaple/certificates"), "[") })
	n.awaitSites()
}

func (n *node) stop() {
	check(n.t, n.process.Process.Signal(syscall.SIGTERM))
	if err := n.process.Wait(); err != nil {
		n.t.Fatalf("%v:\n%s", err, n.process.Stderr)
	}
}

// awaitSites waits until Caddy has loaded some certificate for each site. It does that only once, and
// with no plugin's help, so the operator leaves the storage alone until then.
func (n *node) awaitSites() {
	for name, managed := range n.sites {
		tlstest.Eventually(n.t, "Caddy to load "+name, func() bool {
			_, ok := n.served(name)
			return ok || !managed
		})
	}
}

// clearDamage deletes what Caddy could not load at a start, with the plugin or without.
func (c *cluster) clearDamage() {
	for name := range c.damaged {
		c.deleteFiles(name)
	}
	clear(c.damaged)
}

// deleteFiles leaves the folder, which a node may be writing to.
func (c *cluster) deleteFiles(name string) {
	for _, extension := range []string{".crt", ".key", ".json"} {
		check(c.t, os.RemoveAll(c.siteFile(name, extension)))
	}
}

func (c *cluster) reload(n *node, want int, more ...string) {
	if status, answer := n.post("/load", c.configOf(n, more...)); status != want {
		c.t.Fatalf("reload: %d %s", status, answer)
	}
}

// backUp keeps a copy of each whole certificate in the storage, to revoke or to restore later.
func (c *cluster) backUp() {
	for _, name := range []string{firstSite, secondSite, onDemandName} {
		dir := c.t.TempDir()
		copyErr := os.CopyFS(dir, os.DirFS(filepath.Dir(c.siteFile(name, ""))))
		pair, loadErr := tls.LoadX509KeyPair(filepath.Join(dir, name+".crt"), filepath.Join(dir, name+".key"))
		if _, err := fs.Stat(os.DirFS(dir), name+".json"); err != nil || copyErr != nil || loadErr != nil {
			continue
		}
		if serial := pair.Leaf.SerialNumber.String(); c.keyPairs[serial].Leaf == nil {
			c.keyPairs[serial] = pair
			c.backups[name] = append(c.backups[name], dir)
		}
	}
}

func (c *cluster) revokeServed(n *node, name string) {
	served, ok := n.served(name)
	c.backUp()
	if !ok {
		return
	}
	if pair, ok := c.keyPairs[served.Leaf.SerialNumber.String()]; ok && c.Status(pair) != proof.Revoked {
		c.Revoke(pair)
	}
}

func (c *cluster) restore(name string, choice int) {
	backups := c.backups[name]
	if len(backups) == 0 {
		return
	}
	for _, extension := range []string{".key", ".crt", ".json"} {
		data, err := os.ReadFile(filepath.Join(backups[choice%len(backups)], name+extension))
		check(c.t, err)
		check(c.t, os.WriteFile(c.siteFile(name, extension), data, 0o600))
	}
}

func (c *cluster) toggleSite(n *node, name string) {
	c.wantNoUnwantedOrders()
	n.sites[name] = !n.sites[name]
	delete(n.frozen, name)
	if n.sites[name] {
		c.clearDamage()
	}
	c.reload(n, http.StatusOK)
	n.awaitSites()
	if !n.sites[name] {
		n.frozen[name] = c.world.ordered(n.rig, name)
	}
}

// act does one thing that an operator might. It draws the same numbers whatever the nodes are doing,
// so that a seed always gives the same actions.
func (c *cluster) act() {
	which := c.rand.IntN(len(c.nodes))
	n := c.nodes[which]
	name := []string{firstSite, secondSite, onDemandName}[c.rand.IntN(3)]
	static := []string{firstSite, secondSite}[c.rand.IntN(2)]
	choice := c.rand.IntN(1000)
	revoke := func() { c.revokeServed(n, name) }
	actions := []struct {
		what string
		do   func()
	}{
		{"revoke " + name, revoke},
		{"revoke " + name, revoke},
		{"revoke " + name, revoke},
		{"delete and revoke " + name, func() {
			c.deleteFiles(name)
			revoke()
		}},
		{"revoke and delete " + name, func() {
			revoke()
			c.deleteFiles(name)
		}},
		{"delete the key of " + name, func() { check(c.t, os.RemoveAll(c.siteFile(name, ".key"))) }},
		{"restore " + name, func() { c.restore(name, choice) }},
		{"damage " + static, func() {
			check(c.t, os.WriteFile(c.siteFile(static, ".crt"), []byte("damaged"), 0o600))
			c.damaged[static] = true
		}},
		{"delete the plugin's records", func() { _ = os.RemoveAll(filepath.Join(c.dir, "storage", "ctstaple")) }}, // a node may add one meanwhile
		{"reload", func() { c.reload(n, http.StatusOK) }},
		{"reload", func() { c.reload(n, http.StatusOK) }},
		{"reload a bad configuration", func() { c.reload(n, http.StatusBadRequest, site("bad.example", "tls /no/chain /no/key")) }},
		{"add or remove " + static, func() { c.toggleSite(n, static) }},
		{"add or remove " + static, func() { c.toggleSite(n, static) }},
		{"restart", func() {
			n.stop()
			c.start(n)
		}},
		{"change what ask says", func() { c.world.with(func() { c.world.refused[onDemandName] = !c.world.refused[onDemandName] }) }},
		{"stop or start the log", func() { c.down.Store(!c.down.Load()) }},
	}
	action := actions[c.rand.IntN(len(actions))]
	c.t.Logf("%s node %d: %s", time.Now().Format("05.000"), which, action.what)
	c.backUp()
	action.do()
	time.Sleep(time.Duration(c.rand.IntN(100)) * time.Millisecond)
}

func (c *cluster) wantNoUnwantedOrders() {
	for i, n := range c.nodes {
		for name, before := range n.frozen {
			if c.world.ordered(n.rig, name) != before {
				c.t.Fatalf("node %d ordered a certificate for %s, which it does not manage", i, name)
			}
		}
		var orders, granted int
		c.world.with(func() {
			orders = c.world.orders[request{port(n.addr), onDemandName}]
			granted = c.world.granted[request{port(n.addr), onDemandName}]
		})
		if orders > granted {
			c.t.Fatalf("node %d placed %d orders on demand, and was allowed %d", i, orders, granted)
		}
	}
}

// settle waits for the rule to hold on each node. The operator steps in only when told that a name has
// reached its limit of attempts.
func (c *cluster) settle() {
	c.down.Store(false)
	var refused bool
	c.world.with(func() { refused = c.world.refused[onDemandName] })
	v := c.verifier(verifier.Config{})

	for i, n := range c.nodes {
		await := func(what string, holds func() bool) {
			tlstest.Eventually(c.t, fmt.Sprintf("node %d to %s", i, what), func() bool {
				if strings.Contains(n.ask("/ctstaple/certificates"), "the next is not before") {
					c.t.Logf("node %d: retry", i)
					n.post("/ctstaple/retry", nil)
				}
				return holds()
			})
		}
		for name, managed := range n.sites {
			if managed {
				await("serve a good "+name, func() bool { return n.servesGood(v, name) })
			} else if _, ok := n.served(name); ok {
				c.t.Fatalf("node %d serves %s, which it does not manage", i, name)
			}
		}
		await("serve a good "+onDemandName+", or none if it is refused", func() bool {
			_, ok := n.served(onDemandName)
			return refused && !ok || n.servesGood(v, onDemandName)
		})
		await("have no revoked certificate left", func() bool {
			list := n.ask("/ctstaple/certificates")
			return strings.HasPrefix(list, "[") && !strings.Contains(list, `"revoked"`)
		})
	}
	c.wantNoUnwantedOrders()
}

// CTSTAPLE_SEEDS sets how many sequences are tried.
func TestRandomOperatorOnTwoNodes(t *testing.T) {
	seeds := uint64(1)
	if testenv.Full() {
		seeds = 6
	}
	if n, err := strconv.ParseUint(os.Getenv("CTSTAPLE_SEEDS"), 10, 64); err == nil {
		seeds = n
	}
	for seed := range seeds {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			c := newCluster(t, seed)
			for range 3 {
				for range 12 {
					c.act()
				}
				c.settle()
			}
		})
	}
}
