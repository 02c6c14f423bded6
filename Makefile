VERSION  ?= $(shell cat packaging/VERSION)
PREFIX   ?= /usr/local
FUZZTIME ?= 10s
DATA     ?=

RELEASE  ?= 1
ARCH     ?= $(shell awk '/^[a-z]/ { print $$1 }' packaging/architectures)
DIST     ?= dist
# Packages carry the time of the last commit, so that two builds of it are the same.
SOURCE_DATE_EPOCH ?= $(shell git log -1 --format=%ct 2>/dev/null || echo 0)

COMMANDS := $(notdir $(wildcard cmd/*))
PAGE     := controller/internal/page
# Those with timed checks, which the tests leave out.
SCENARIOS := demo partition gateway-balancing gateway-fault controller-fault monitoring congestion priorities multicast battery quarantine policy-paths

# Node.js often comes from elsewhere than Debian.
NPM_PACKAGE   := $(if $(shell command -v npm),,npm)
LAB_PACKAGES  := openvswitch-switch openvswitch-testcontroller iproute2 nftables ethtool \
                 iputils-ping iperf3 procps util-linux
TEST_PACKAGES := python3-os-ken babeld batmand iputils-tracepath traceroute tcpdump \
                 qemu-user-static busybox shellcheck patch \
                 $(if $(shell command -v chromium),,chromium) fonts-dejavu-core $(NPM_PACKAGE)
VM_PACKAGES   := qemu-system-x86 iw cpio kmod hostapd wpasupplicant

# Debian leaves the lab tools out of a user's PATH, and sudo leaves out Go.
export PATH := $(PATH):/usr/sbin:/sbin:/usr/local/go/bin

# The programs are static. Tests and linters do the same, and so share their compiled packages.
export CGO_ENABLED := 0

# Network namespaces need root. Compiling stays with the user.
AS_ROOT   = $(if $(filter 0,$(shell id -u)),,sudo env "PATH=$(PATH)" "GOMODCACHE=$(shell go env GOMODCACHE)")
GO_TEST   = go test $(if $(AS_ROOT),-exec '$(AS_ROOT)') -p 1 -count 1 -vet=off
SHELL_FILES = $(shell grep -rlE '^.!/bin/(ba)?sh' .ci scripts lab/vm packaging openwrt integration --exclude='*.go' --exclude=Makefile --exclude-dir=node_modules)

.PHONY: build programs page-libs screenshot help deps lab-deps test vm-image test-vm bench-vm lint vet apidiff cross fuzz demo bench install ipk apk clean
.NOTPARALLEL:

build: page-libs programs ## Build the programs into bin/

page-libs:
	@scripts/page-libs || echo "Going on without it: the controller's page will have no map." >&2

programs:
	go build -tags urfave_cli_no_docs -ldflags '-X main.version=$(VERSION)' -o bin/ ./cmd/...

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  make %-8s %s\n", $$1, $$2 }' Makefile

deps: ## Install the Debian packages that the lab and the tests lack
	@scripts/install-deps $(LAB_PACKAGES) $(TEST_PACKAGES)

lab-deps:
	@scripts/install-deps $(LAB_PACKAGES)

test: deps ## Run every test; uses sudo unless run as root
	@packaging/patch-modules
	@scripts/page-libs
	$(GO_TEST) -timeout 20m ./...

vm-image: deps
	@scripts/install-deps $(VM_PACKAGES)
	lab/vm/image

test-vm: vm-image ## Test on the kernel's datapath and simulated radios, under QEMU
	lab/vm/run test
	lab/vm/boot 1 900 <lab/vm/links

bench-vm: vm-image ## Measure transit on the kernel's datapath, under QEMU
	lab/vm/run bench

build/golangci-lint: tools/lint/go.mod tools/lint/go.sum
	go build -C tools/lint -ldflags '-s -w' -o ../../$@ \
		github.com/golangci/golangci-lint/v2/cmd/golangci-lint

lint: build/golangci-lint ## Run golangci-lint and shellcheck, and check the JavaScript
	@scripts/install-deps shellcheck $(NPM_PACKAGE)
	cd $(PAGE) && npm ci --ignore-scripts --no-audit --no-fund --loglevel=error && node_modules/.bin/tsc
	cd openwrt/luci && npm ci --ignore-scripts --no-audit --no-fund --loglevel=error && node_modules/.bin/tsc && node_modules/.bin/eslint files
	shellcheck $(SHELL_FILES)
	build/golangci-lint run

vet: ## Run go vet
	go vet ./...

build/apidiff: tools/apidiff/go.mod tools/apidiff/go.sum
	go build -C tools/apidiff -o ../../$@ golang.org/x/exp/cmd/apidiff

apidiff: build/apidiff ## Check that the Go API still serves programs written for a release
	scripts/apidiff build/apidiff

cross: ## Check that all code compiles for 32-bit, big-endian MIPS
	packaging/cross-go mips_24kc build ./...

fuzz: ## Run each fuzz target for FUZZTIME (10s)
	scripts/fuzz $(FUZZTIME)

demo: lab-deps programs ## Run a mesh; freeze, kill and restore its controller; then cut a link
	$(AS_ROOT) bin/o2o-lab run demo

bench: lab-deps programs ## Run the benchmarks and the timed scenarios (over an hour); DATA=FOLDER has the real meshes
	@[ -n '$(DATA)' ] || echo "No DATA=FOLDER: leipzig and ninux are not run, and setups takes a seeded mesh. See docs/scale.md."
	status=0; \
	$(AS_ROOT) bin/o2o-lab bench --data '$(DATA)' --out build/hybrid-share || status=1; \
	for scenario in $(SCENARIOS) 'link-failure$(if $(DATA), --data $(DATA))' 'chaos --faults 500' 'never-worse --meshes 100'; do $(AS_ROOT) bin/o2o-lab run $$scenario || status=1; done; \
	$(GO_TEST) -run '^$$' -bench . -benchmem ./... && exit $$status

screenshot: deps ## Renew docs/page.png from a lab with traffic
	@scripts/page-libs
	$(GO_TEST) -run '^TestLab$$' ./$(PAGE) -screenshot '$(CURDIR)/docs/page.png'

install: build ## Install the programs into PREFIX/bin (/usr/local), under DESTDIR
	install -d '$(DESTDIR)$(PREFIX)/bin'
	install -m 755 $(addprefix bin/,$(COMMANDS)) '$(DESTDIR)$(PREFIX)/bin'

ipk: ## Build packages for OpenWrt up to 24.10 into dist/; ARCH=mips_24kc for just one
apk: ## The same for OpenWrt 25.12
ipk apk:
	@set -e; mkdir -p '$(DIST)'; work=$$(mktemp -d); trap 'rm -rf "$$work"' EXIT; \
	go build -o "$$work/mkpkg" ./packaging/mkpkg; \
	for arch in $(ARCH); do \
		package='$(DIST)'/o2o_$(VERSION)-r$(RELEASE)_$$arch.$@; \
		packaging/cross-go $$arch build -ldflags '-s -w -buildid= -X main.version=$(VERSION)' -o "$$work/o2o" ./cmd/o2o; \
		packaging/notices "$$work/o2o" >"$$work/NOTICES"; \
		"$$work/mkpkg" -version $(VERSION)-r$(RELEASE) -arch $$arch -time $(SOURCE_DATE_EPOCH) -binary "$$work/o2o" -notices "$$work/NOTICES" -o "$$package"; \
		wc -c "$$package"; \
	done; \
	"$$work/mkpkg" -version $(VERSION)-r$(RELEASE) -arch all -time $(SOURCE_DATE_EPOCH) -o '$(DIST)'/luci-app-o2o_$(VERSION)-r$(RELEASE)_all.$@; \
	cd '$(DIST)'; sha256sum *o2o_*.?pk >SHA256SUMS

clean: ## Remove everything that was built
	rm -rf bin build dist openwrt/luci/node_modules $(PAGE)/node_modules $(PAGE)/static/lib
