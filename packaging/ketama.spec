# For `make rpm`, which builds the files first: this only packs them.

# What RPM 4.11, as on CentOS 7, can unpack.
%define _binary_payload w9.gzdio
%define _build_name_fmt %%{NAME}-%%{VERSION}-%%{RELEASE}.%%{ARCH}.rpm
%define _build_id_links none
%define __os_install_post %{nil}
%define debug_package %{nil}
# Only programs that include ketama_memcached.h need libmemcached.
%global __requires_exclude ^pkgconfig
%global about Ketama gives each key to a server of a pool by consistent hashing, exactly as\
the original libketama does, or as libmemcached, twemproxy and others do.

Name: ketama
Version: %{ketama_version}
Release: 1
Summary: Look up keys and plan changes to a server pool
License: MIT

%description
%{about}

%package -n libketama
Summary: Consistent hashing library

%description -n libketama
%{about}

%package -n libketama-devel
Summary: Consistent hashing library, development files
Requires: libketama = %{version}-%{release}

%description -n libketama-devel
%{about}

%install
cp -a all/usr %{buildroot}/

%post -n libketama -p /sbin/ldconfig

%postun -n libketama -p /sbin/ldconfig

%files
%license copyright
%doc docs/*
/usr/bin/ketama
/usr/share/bash-completion/completions/ketama
/usr/share/fish/vendor_completions.d/ketama.fish
/usr/share/man/man*/*
/usr/share/zsh/site-functions/_ketama

%files -n libketama
%license copyright
/usr/lib64/libketama.so.1

%files -n libketama-devel
%license copyright
/usr/share/ketama
/usr/include/*.h
/usr/lib64/libketama.a
/usr/lib64/libketama.so
/usr/lib64/pkgconfig/*.pc
