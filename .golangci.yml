version: "2"
run:
  build-tags: [soak, peer]
  allow-serial-runners: true
linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - errorlint
    - exhaustive
    - gocritic
    - misspell
    - modernize
    - nilerr
    - nolintlint
    - revive
    - unconvert
    - usestdlibvars
  settings:
    exhaustive:
      default-signifies-exhaustive: true
    nolintlint:
      require-explanation: true
      require-specific: true
    # Imports point one way; docs/architecture.md draws it.
    depguard:
      rules:
        protocol:
          files: ["${base-path}/protocol/**"]
          deny:
            - {pkg: github.com/vmprep/vmprep/isobuild}
            - {pkg: github.com/vmprep/vmprep/guestagent}
            - {pkg: github.com/vmprep/vmprep/hostagent}
            - {pkg: github.com/vmprep/vmprep/installer}
        guest-and-disc:
          files: ["${base-path}/guestagent/**", "${base-path}/isobuild/**"]
          deny:
            - {pkg: github.com/vmprep/vmprep/hostagent}
            - {pkg: github.com/vmprep/vmprep/installer}
        installer:
          files: ["${base-path}/installer/**"]
          deny:
            - {pkg: github.com/vmprep/vmprep/hostagent}
        lab:
          files: ["!${base-path}/vmtests/**"]
          deny:
            - {pkg: github.com/vmprep/vmprep/vmtests}
        libvirt:
          files: ["!${base-path}/vmtests/**", "!${base-path}/hostagent/internal/libvirt/**"]
          deny:
            - {pkg: github.com/digitalocean/go-libvirt}
            - {pkg: libvirt.org/go/libvirtxml}
  exclusions:
    presets: [std-error-handling]
formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/vmprep/vmprep]
