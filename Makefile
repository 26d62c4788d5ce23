export CGO_ENABLED := 0
# The same flags for builds and tests, so that each package is compiled once.
export GOFLAGS := -trimpath -buildvcs=false

GO      ?= go
PREFIX  ?= /usr/local
GUESTS  := $(foreach os,linux windows,$(foreach arch,amd64 386 arm64,$(os)-$(arch)))
BUILD   := $(GO) build -ldflags '-s -w -buildid='
UNIT     = $(shell $(GO) list ./... | grep -v /vmtests)
# What Windows builds of the source are checked on.
WINDOWS := ./protocol/... ./guestagent/... ./vmtests/windows/standin

# Build tools are kept by version, apart from the user's own.
TOOLS        := $(shell $(GO) env GOPATH 2>/dev/null)/vmprep-tools
LINT_VERSION := v2.15.0
LINT_DIR     := $(TOOLS)/golangci-lint-$(LINT_VERSION)
LINT         := $(LINT_DIR)/golangci-lint

.PHONY: build manual host guests $(GUESTS) install dist packages unit test vmtest soak demo bench host-image lint clean

build: host guests manual

manual:
	$(GO) run ./hostagent/internal/cli/manual bin/share

host:
	$(BUILD) -o bin/vmprep ./hostagent/cmd/vmprep

guests: $(GUESTS)

# The Windows agents' manifest and version, which the linker picks up.
RESOURCES := $(foreach arch,amd64 386 arm64,guestagent/cmd/vmprep-guest/rsrc_windows_$(arch).syso)
$(filter windows-%,$(GUESTS)): $(RESOURCES)
$(RESOURCES) &: guestagent/internal/windows/resources/main.go protocol/release/release.go
	$(GO) run ./guestagent/internal/windows/resources guestagent/cmd/vmprep-guest

$(GUESTS):
	GOOS=$(word 1,$(subst -, ,$@)) GOARCH=$(word 2,$(subst -, ,$@)) \
		$(BUILD) -o bin/guest/$@/ ./guestagent/cmd/vmprep-guest

include installer/packaging/packaging.mk

# Installs the Debian packages in vmtests/lab/packages/ that are missing.
packages:
	$(GO) run ./vmtests/cmd/setup

unit:
	$(GO) test $(UNIT)

test: packages unit dist vmtest

# One suite at a time: each fills the machine. RUN picks tests, SUITE a folder.
SUITE ?= ...
vmtest: build
	$(GO) test -count=1 -p 1 -timeout 60m -run '$(RUN)' -v ./vmtests/$(SUITE)

soak: packages build
	$(GO) test -count=1 -p 1 -timeout 12h -tags soak -run 'Soak$(RUN)' -v ./...

demo: build
	$(GO) run ./vmtests/cmd/demo

bench: build
	$(GO) run ./vmtests/cmd/bench $(RUN)

# The example image-based host and its installer media, in dist/host/.
RELEASE ?= 1
host-image: build
	$(GO) run ./vmtests/cmd/hostimage -release '$(RELEASE)' -upgrade-from '$(UPGRADE_FROM)' -keys '$(KEYS)' -kernel-args '$(KERNEL_ARGS)'

lint: $(LINT)
	$(GO) build ./...
	$(GO) vet -tags soak,peer ./...
	GOOS=windows $(GO) build $(WINDOWS)
	GOOS=windows $(GO) vet $(WINDOWS)
	$(LINT) run ./...
	GOOS=windows $(LINT) run $(WINDOWS)

$(LINT):
	GOBIN=$(LINT_DIR) $(GO) install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)

clean:
	rm -rf bin dist $(RESOURCES)
