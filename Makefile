PREFIX ?= /usr/local
LIBDIR ?= lib
CARGO ?= cargo
CARGO_TARGET_DIR ?= target

VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
# What `install` takes its files from.
BUILT := $(CARGO_TARGET_DIR)/release
# For packages of another processor, such as aarch64-unknown-linux-gnu.
TARGET :=
PORTABLE := $(CARGO_TARGET_DIR)/portable$(TARGET:%=-%)
GNU_TARGET := $(subst -unknown,,$(TARGET))
STRIP := $(GNU_TARGET:%=%-)strip
EMULATOR := $(if $(TARGET),qemu-$(firstword $(subst -, ,$(TARGET))) -L /usr/$(GNU_TARGET))
# They would replace those in .cargo/config.toml, without which musl gets no shared library.
ifdef RUSTFLAGS
export RUSTFLAGS += -C target-feature=-crt-static
endif
SOURCES := Cargo.toml Cargo.lock build.rs README.md $(wildcard docs/*.md) $(shell find src cli warm/Cargo.toml warm/src -type f)
STAGE := $(abspath $(CARGO_TARGET_DIR))/stage
# $(call under,DIRECTORY,PATH) makes a relative PATH absolute.
under = $(if $(filter-out /%,$(firstword $(2))),$(1)/$(2),$(2))
override PREFIX := $(call under,$(CURDIR),$(patsubst ~%,$(HOME)%,$(PREFIX)))
libdir := $(call under,$(PREFIX),$(LIBDIR))
root := $(DESTDIR)$(PREFIX)
lib := $(DESTDIR)$(libdir)
HEADERS := include/ketama.h include/ketama_ring.h include/ketama_memcached.h
PC_FILES := ketama.pc ketama-memcached.pc
MAN_PAGES := ketama $(addprefix ketama-,lookup import check show diff plan warm pin identify generate)

.PHONY: build portable install install-lua install-java uninstall stage example compare deps versions quick-test test test-all fuzz lint headers bench bench-c bench-php bench-python bench-java wheel wheel-installed deb rpm clean
.NOTPARALLEL:

build: $(BUILT)/built.stamp

# With a stamp, `make && sudo make install` works though root has no cargo.
$(CARGO_TARGET_DIR)/release/built.stamp: $(SOURCES)
	$(CARGO) build --release --locked
	CARGO="$(CARGO)" scripts/list-licences >"$(@D)/copyright"
	@# Cargo optimises a library whole only when it is of one type, and that saves 50 KB.
	CARGO_PROFILE_RELEASE_LTO=true $(CARGO) rustc --release --locked -p ketama --lib --crate-type cdylib --target-dir "$(CARGO_TARGET_DIR)/whole"
	install "$(CARGO_TARGET_DIR)/whole/release/libketama.so" "$(@D)/libketama.so.1"
	touch "$@"

portable: $(PORTABLE)/built.stamp

$(PORTABLE)/built.stamp: $(SOURCES) scripts/build-portable
	scripts/build-portable "$(@D)" $(TARGET)
	touch "$@"

# Others must be able to enter it, whatever root's umask.
directory = (umask 022 && mkdir -p "$(1)")
# $(call put,MODE,FILE,DIRECTORY,NAME[,STRIP]) renames a new file into place: writing over a mapped library would crash its processes.
put = $(call directory,$(3)) && install -m $(1) "$(2)" "$(3)/$(4).new$$$$" && $(if $(5),$(5) "$(3)/$(4).new$$$$" &&) mv -f "$(3)/$(4).new$$$$" "$(3)/$(4)"
# $(call copy,FILES,DIRECTORY)
copy = $(call directory,$(2)); install -m 644 $(1) "$(2)"

# Only flags that BSD's and BusyBox's tools have too. Cutting the archive's bitcode is a bonus.
install: build
	@$(if $(DESTDIR)$(filter $(STAGE),$(PREFIX))$(filter yes,$(REPLACE)),,CC="$(CC)" scripts/check-replaced "$(BUILT)" "$(lib)")
	@set -e; tmp=$$(mktemp -d); trap 'rm -rf "$$tmp"' EXIT; \
	$(EMULATOR) "$(BUILT)/ketama" generate "$$tmp"; \
	for pc in $(PC_FILES); do \
		sed -e 's|@PREFIX@|$(PREFIX)|' -e 's|@LIBDIR@|$(libdir)|' -e 's|@VERSION@|$(VERSION)|' $$pc.in >"$$tmp/$$pc"; \
	done; \
	cp "$(BUILT)/libketama.a" "$$tmp"; \
	$(STRIP) -S -R .llvmbc -R .llvmcmd "$$tmp/libketama.a" 2>/dev/null || cp "$(BUILT)/libketama.a" "$$tmp"; \
	$(call copy,"$$tmp/libketama.a",$(lib)); \
	$(call copy,$(PC_FILES:%="$$tmp/%"),$(lib)/pkgconfig); \
	mv "$$tmp/ketama.bash" "$$tmp/ketama"; \
	$(call copy,"$$tmp/ketama",$(root)/share/bash-completion/completions); \
	$(call copy,"$$tmp/_ketama",$(root)/share/zsh/site-functions); \
	$(call copy,"$$tmp/ketama.fish",$(root)/share/fish/vendor_completions.d); \
	$(call copy,$(MAN_PAGES:%="$$tmp/%.1"),$(root)/share/man/man1); \
	$(call copy,"$$tmp/ketama-servers.5",$(root)/share/man/man5)
	@$(call copy,$(HEADERS),$(root)/include)
	@$(call copy,"$(BUILT)/copyright",$(root)/share/doc/ketama)
	@$(call copy,php-ext/ketama.stub.php,$(root)/share/ketama)
	@$(call put,755,$(BUILT)/ketama,$(root)/bin,ketama,$(STRIP))
	@$(call put,755,$(BUILT)/libketama.so.1,$(lib),libketama.so.1,$(STRIP))
	@ln -sfn libketama.so.1 "$(lib)/libketama.so"
	@$(if $(DESTDIR)$(filter $(STAGE),$(PREFIX)),,scripts/report-shadows "$(lib)")
	@$(if $(filter $(STAGE),$(PREFIX)),,echo "Installed $(lib)/libketama.so.1 and $(root)/bin/ketama.")

# Where the Lua module looks for the library first. A package leaves it empty.
LUA_RPATH ?= $(libdir)
install-lua: install
	set -e; tmp=$$(mktemp -d); trap 'rm -rf "$$tmp"' EXIT; \
	scripts/build-lua "$$tmp" -L"$(lib)" $(if $(LUA_RPATH),-Xlinker -rpath -Xlinker "$(LUA_RPATH)"); \
	for version in $$(ls "$$tmp"); do \
		$(call put,644,$$tmp/$$version/core.so,$(lib)/lua/$$version/ketama,core.so,$(STRIP)); \
		$(call copy,lua/ketama.lua,$(root)/share/lua/$$version); \
		$(call copy,lua/ketama/*.lua,$(root)/share/lua/$$version/ketama); \
	done

JARS ?= /usr/share/java/jna.jar:/usr/share/java/spymemcached.jar
install-java: install
	set -e; tmp=$$(mktemp -d); trap 'rm -rf "$$tmp"' EXIT; \
	javac --release 11 -encoding UTF-8 $(JAVAC_FLAGS) -cp "$(JARS)" -d "$$tmp/classes" $$(find java/src/main -name '*.java'); \
	$(call copy,LICENSE,$$tmp/classes/META-INF); \
	jar --create --file "$$tmp/ketama.jar" -C "$$tmp/classes" .; \
	$(call put,644,$$tmp/ketama.jar,$(root)/share/java,ketama.jar)

uninstall:
	@# After a rollback, the library there is the original again, and programs need it.
	@test ! -e "$(lib)/libketama.so.1" || grep -qa ketama_ring_open "$(lib)/libketama.so.1" || \
		{ echo "Nothing was removed: $(lib)/libketama.so.1 is not this library." >&2; exit 1; }
	rm -rf "$(lib)"/lua/5.?/ketama "$(root)"/share/lua/5.?/ketama "$(root)"/share/lua/5.?/ketama.lua "$(root)/share/java/ketama.jar"
	rm -f $(addprefix "$(lib)"/,libketama.so.1 libketama.so libketama.a $(PC_FILES:%=pkgconfig/%)) \
		$(addprefix "$(root)"/,bin/ketama $(HEADERS) \
			share/bash-completion/completions/ketama share/zsh/site-functions/_ketama \
			share/fish/vendor_completions.d/ketama.fish $(MAN_PAGES:%=share/man/man1/%.1) \
			share/man/man5/ketama-servers.5 share/doc/ketama/copyright share/ketama/ketama.stub.php)

STAGING = $(MAKE) --no-print-directory --silent PREFIX="$(STAGE)" LIBDIR=lib DESTDIR=
stage:
	@$(STAGING) install

# It needs only the library, which builds much sooner than the command.
EXAMPLE := $(abspath $(CARGO_TARGET_DIR))/example
example:
	$(CARGO) build --release --locked -p ketama
	@mkdir -p "$(EXAMPLE)" && install "$(CARGO_TARGET_DIR)/release/libketama.so" "$(EXAMPLE)/libketama.so.1"
	@$(CC) -Wall -Wextra -Werror -Iinclude examples/lookup.c -o "$(EXAMPLE)/lookup" \
		"$(EXAMPLE)/libketama.so.1" -Wl,-rpath,"$(EXAMPLE)"
	"$(EXAMPLE)/lookup" examples/pool.servers user:1 user:2 user:3

compare: stage
	@CC="$(CC)" scripts/compare-libraries "$(STAGE)" "$(OLD)" "$(FILE)" "$(KEYS)"

deps:
	scripts/install-deps

# Other versions of memcached, PHP, Rust and the rest, for `make test-all`.
VERSIONS := $(abspath $(CARGO_TARGET_DIR))/versions
versions:
	scripts/build-versions "$(VERSIONS)"

quick-test:
	$(CARGO) test --locked --lib --test quick -- --skip live_

test:
	scripts/run-tests

test-all: test versions
	scripts/run-tests "$(VERSIONS)"

fuzz:
	scripts/fuzz

lint: versions
	scripts/lint

headers:
	KETAMA_WRITE_HEADERS=1 $(CARGO) test --test system headers::
	scripts/generate-arginfo >target/arginfo.h && mv target/arginfo.h php-ext/ketama_arginfo.h

bench: bench-c bench-php bench-python bench-java

# BENCH may name sections, and other builds to time beside this one as NAME=PATH. LAST is the
# libketama.so.1 of the last release, which gets a row beside ours.
AVX2 := $(abspath $(CARGO_TARGET_DIR))/avx2
bench-c:
	@$(STAGING) install-lua
	RUSTFLAGS='--cfg ketama_without_avx512' $(CARGO) build --release --locked -p ketama --target-dir "$(AVX2)"
	$(CARGO) run --release --locked --manifest-path benches/Cargo.toml --target-dir "$(CARGO_TARGET_DIR)/bench" -- "$(STAGE)/lib/libketama.so.1" "no-AVX-512=$(AVX2)/release/libketama.so" $(if $(LAST),"last-release=$(LAST)") $(BENCH)

bench-php: stage
	rm -rf "$(STAGE)/php-ext" && cp -r php-ext "$(STAGE)"
	(cd "$(STAGE)/php-ext" && phpize && ./configure --with-ketama="$(STAGE)" && $(MAKE)) >/dev/null
	php -d extension="$(STAGE)/php-ext/modules/ketama.so" benches/php.php

bench-python: wheel-installed
	$(TOOLS) python -BI python/bench.py

bench-java:
	@$(STAGING) install-java
	java -Djna.library.path="$(STAGE)/lib" -cp "$(STAGE)/share/java/ketama.jar:$(JARS)" benches/Lookups.java

TOOLS = PATH="$$(scripts/python-tools):$$PATH" CARGO_TARGET_DIR="$(abspath $(CARGO_TARGET_DIR))"
WHEELS := $(abspath $(CARGO_TARGET_DIR))/wheels
WHEEL_FLAGS := --release --zig --compatibility manylinux2014 $(TARGET:%=--target %)

# Each kind has a directory of its own: maturin stages them all under one name, as `make portable` does its library.
WHEEL_BUILD = $(abspath $(CARGO_TARGET_DIR))/python$(TARGET:%=-%)$(if $(WHEEL_FLAGS),,-debug)
wheel:
	rm -rf "$(WHEELS)"
	$(TOOLS) maturin build $(WHEEL_FLAGS) -m python/Cargo.toml -o "$(WHEELS)" --target-dir "$(WHEEL_BUILD)"

# Into the tools' own environment, for the tests and the benchmark.
wheel-installed: wheel
	$(TOOLS) pip install --quiet --disable-pip-version-check --force-reinstall "$(WHEELS)"/*.whl

deb rpm: portable
	scripts/build-$@s "$(VERSION)" "$(PORTABLE)" "$(abspath $(CARGO_TARGET_DIR))/$@$(TARGET:%=-%)" $(TARGET)

clean:
	$(CARGO) clean
