version: "2"
run:
  timeout: 30m
linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - gochecknoglobals
    - gocritic
    - misspell
    - nilerr
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usestdlibvars
    - wastedassign
  settings:
    # docs/architecture.md orders the groups below internal. Each imports only from those before it.
    depguard:
      rules:
        fileio:
          files: ["**/internal/fileio/**", "!$test"]
          deny:
            - {pkg: github.com/ctstaple/ctstaple/internal/scheme, desc: a later group}
            - {pkg: github.com/ctstaple/ctstaple/internal/protocol, desc: a later group}
            - {pkg: github.com/ctstaple/ctstaple/internal/pki, desc: a later group}
            - {pkg: github.com/ctstaple/ctstaple/internal/store, desc: a later group}
            - {pkg: github.com/ctstaple/ctstaple/internal/log, desc: a later group}
            - {pkg: github.com/ctstaple/ctstaple/internal/audit, desc: a later group}
            - {pkg: github.com/ctstaple/ctstaple/internal/cli, desc: a later group}
        scheme:
          files: ["**/internal/scheme/**", "!$test"]
          deny:
            - {pkg: github.com/ctstaple/ctstaple/internal/protocol, desc: a later group}
            - {pkg: github.com/ctstaple/ctstaple/internal/pki, desc: a later group}
            - {pkg: github.com/ctstaple/ctstaple/internal/store, desc: a later group}
            - {pkg: github.com/ctstaple/ctstaple/internal/log, desc: a later group}
            - {pkg: github.com/ctstaple/ctstaple/internal/audit, desc: a later group}
            - {pkg: github.com/ctstaple/ctstaple/internal/cli, desc: a later group}
            - {pkg: github.com/ctstaple/ctstaple/internal/fileio, desc: the scheme does no I/O}
            - {pkg: os$, desc: the scheme does no I/O}
            - {pkg: net/http, desc: the scheme does no I/O}
        protocol:
          files: ["**/internal/protocol/**", "!$test"]
          deny:
            - {pkg: github.com/ctstaple/ctstaple/internal/pki, desc: a later group}
            - {pkg: github.com/ctstaple/ctstaple/internal/store, desc: a later group}
            - {pkg: github.com/ctstaple/ctstaple/internal/log, desc: a later group}
            - {pkg: github.com/ctstaple/ctstaple/internal/audit, desc: a later group}
            - {pkg: github.com/ctstaple/ctstaple/internal/cli, desc: a later group}
        pki:
          files: ["**/internal/pki/**", "!$test"]
          deny:
            - {pkg: github.com/ctstaple/ctstaple/internal/store, desc: a later group}
            - {pkg: github.com/ctstaple/ctstaple/internal/log, desc: a later group}
            - {pkg: github.com/ctstaple/ctstaple/internal/audit, desc: a later group}
            - {pkg: github.com/ctstaple/ctstaple/internal/cli, desc: a later group}
        store:
          files: ["**/internal/store/**", "!$test"]
          deny:
            - {pkg: github.com/ctstaple/ctstaple/internal/log, desc: a later group}
            - {pkg: github.com/ctstaple/ctstaple/internal/audit, desc: a later group}
            - {pkg: github.com/ctstaple/ctstaple/internal/cli, desc: a later group}
        shared:
          files: ["**/internal/serving/**", "**/internal/crlwatch/**", "!$test"]
          deny:
            - {pkg: github.com/ctstaple/ctstaple/internal/log, desc: a cosigner uses this too}
            - {pkg: github.com/ctstaple/ctstaple/internal/audit, desc: a later group}
            - {pkg: github.com/ctstaple/ctstaple/internal/cli, desc: a later group}
        log:
          files: ["**/internal/log/**", "!$test"]
          deny:
            - {pkg: github.com/ctstaple/ctstaple/internal/audit, desc: a later group}
            - {pkg: github.com/ctstaple/ctstaple/internal/cli, desc: a later group}
        audit:
          files: ["**/internal/audit/**", "!$test"]
          deny:
            - {pkg: github.com/ctstaple/ctstaple/internal/log, desc: a log is checked with none of its code}
            - {pkg: github.com/ctstaple/ctstaple/internal/cli, desc: a later group}
        clients:
          files: ["**/proof/*.go", "**/x509ext/*.go", "**/logclient/*.go", "**/verifier/*.go", "**/stapler/*.go", "**/caddyplugin/*.go", "**/grpccreds/*.go", "!$test"]
          deny:
            - {pkg: github.com/ctstaple/ctstaple/internal/store, desc: clients link no server code}
            - {pkg: github.com/ctstaple/ctstaple/internal/log, desc: clients link no server code}
            - {pkg: github.com/ctstaple/ctstaple/internal/audit, desc: clients link no server code}
            - {pkg: github.com/ctstaple/ctstaple/internal/cli, desc: clients link no server code}
        product:
          files: ["$all", "!**/internal/test/**", "!$test"]
          deny:
            - {pkg: github.com/ctstaple/ctstaple/internal/test, desc: only tests use the fixtures}
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    presets:
      - std-error-handling
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
formatters:
  enable:
    - gofmt
