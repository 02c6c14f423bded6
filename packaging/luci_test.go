package packaging_test

import (
	"encoding/json"
	"errors"
	"reflect"
	"regexp"
	"strings"
	"testing"

	"o2o/agent/config"
	"o2o/agent/status"
	"o2o/openwrt/doctor"
)

const views = "../openwrt/luci/files/www/luci-static/resources/view/o2o/"

func matches(t *testing.T, pattern, path string) [][]string {
	t.Helper()
	found := regexp.MustCompile(pattern).FindAllStringSubmatch(string(read(t, path)), -1)
	if len(found) == 0 {
		t.Fatalf("nothing in %s matches %s", path, pattern)
	}
	return found
}

func TestLuCIPackage(t *testing.T) {
	dist := t.TempDir()
	run(t, `make ipk apk ARCH= DIST="$1" VERSION="$2"; cd "$1"; sha256sum -c SHA256SUMS; tar -xzOf *.apk .PKGINFO | grep -x 'arch = noarch'`, dist, version)
	root, control := unpackIPK(t, dist+"/luci-app-o2o_1.2.3-r1_all.ipk")
	contains(t, "the control files", run(t, `cd "$1"; test -x postinst; test ! -e prerm; test ! -e conffiles; cat control`, control),
		"Package: luci-app-o2o\n", "Architecture: all\n", "Depends: luci-base, o2o\n")

	var acl map[string]struct {
		Read, Write json.RawMessage
	}
	if err := json.Unmarshal(read(t, root+"/usr/share/rpcd/acl.d/luci-app-o2o.json"), &acl); err != nil {
		t.Fatal(err)
	}
	granted := strings.Join(strings.Fields(string(acl["luci-app-o2o"].Read)+string(acl["luci-app-o2o"].Write)), "")
	if want := `{"ubus":{"o2o":["status","doctor","check"]},"uci":["o2o"]}{"uci":["o2o"]}`; granted != want || len(acl) != 1 {
		t.Errorf("the ACL grants %s, want %s", granted, want)
	}
	menu := root + "/usr/share/luci/menu.d/luci-app-o2o.json"
	if !json.Valid(read(t, menu)) {
		t.Error("the menu is not JSON")
	}
	plugin := run(t, "busybox ash openwrt/files/usr/libexec/rpcd/o2o list")
	for _, view := range matches(t, `"path": "(.*?)"`, menu) {
		for _, method := range matches(t, `method: '(\w+)'`, root+"/www/luci-static/resources/view/"+view[1]+".js") {
			contains(t, "the ACL", granted, `"`+method[1]+`"`)
			contains(t, "the rpcd plugin", plugin, `"`+method[1]+`":`)
		}
	}
}

func TestLuCIFormShowsTheAgentsOptionsAndDefaults(t *testing.T) {
	parse := func(option, value string) (config.Config, error) {
		return config.Parse("form", []byte("config agent\noption "+option+" '"+value+"'\nconfig radio\noption device a\noption interface b"))
	}
	for _, m := range matches(t, `taboption\('\w+', form\.\w+, '(\w+)'`, views+"settings.js") {
		if _, err := parse(m[1], ""); err != nil {
			t.Error(err)
		}
	}
	defaults, _ := parse("hold", "")
	for _, pattern := range []string{`\[ '(\w+)', '([^']+)', _`, `(?s)form\.ListValue, '(\w+)'.*?\[ '(\w+)'`, `(?s)form\.Flag, '(\w+)'.*?\), '(\d)'\);`} {
		for _, m := range matches(t, pattern, views+"settings.js") {
			if got, err := parse(m[1], m[2]); err != nil || !got.Equal(defaults) {
				t.Errorf("the form takes %s for the default of %s (%v)", m[2], m[1], err)
			}
		}
	}
}

func TestLuCIReadsOnlyFieldsThatExist(t *testing.T) {
	findings, err := json.Marshal(doctor.Unreadable(errors.New("a fault")))
	if err != nil {
		t.Fatal(err)
	}
	known := string(findings) + `"error" "skipped"`
	var walk func(reflect.Type)
	walk = func(typ reflect.Type) {
		switch {
		case typ.Kind() == reflect.Slice:
			walk(typ.Elem())
		case typ.Kind() == reflect.Struct && strings.HasPrefix(typ.PkgPath(), "o2o/"):
			for field := range typ.Fields() {
				name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
				known += `"` + name + `"`
				walk(field.Type)
			}
		}
	}
	walk(reflect.TypeFor[status.Status]())
	for _, m := range matches(t, `(\w+)\??: `, "../openwrt/luci/replies.d.ts") {
		if !strings.Contains(known, `"`+m[1]+`"`) {
			t.Errorf("no reply has the field %s", m[1])
		}
	}
}
