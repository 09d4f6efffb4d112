PHP_ARG_WITH([ketama],
  [for ketama support],
  [AS_HELP_STRING([--with-ketama@<:@=PREFIX@:>@],
    [Use the libketama installed in PREFIX; without one, pkg-config finds it])])

if test "$PHP_KETAMA" != "no"; then
  if test "`${PHP_CONFIG:-php-config} --vernum`" -lt 80000; then
    AC_MSG_ERROR([this extension needs PHP 8. On PHP 5 or 7, keep the ketama extension that you have: it works with the new libketama.so.1])
  fi

  if test "$PHP_KETAMA" = "yes"; then
    PKG_CHECK_MODULES([KETAMA], [ketama >= 3.0.0])
    PHP_EVAL_INCLINE([$KETAMA_CFLAGS])
    PHP_EVAL_LIBLINE([$KETAMA_LIBS], [KETAMA_SHARED_LIBADD])
  else
    ketama_libdir=
    for dir in "$PHP_KETAMA/$PHP_LIBDIR" "$PHP_KETAMA/lib64" "$PHP_KETAMA/lib/`$CC -print-multiarch`"; do
      if test -z "$ketama_libdir" && test -r "$dir/libketama.so"; then
        ketama_libdir=$dir
      fi
    done
    if test -z "$ketama_libdir" || ! grep -qs ketama_ring_shown_address "$PHP_KETAMA/include/ketama_ring.h"; then
      AC_MSG_ERROR([libketama 3.0 is not installed in $PHP_KETAMA])
    fi
    PHP_ADD_INCLUDE([$PHP_KETAMA/include])
    PHP_ADD_LIBRARY_WITH_PATH([ketama], [$ketama_libdir], [KETAMA_SHARED_LIBADD])
  fi

  PHP_SUBST([KETAMA_SHARED_LIBADD])
  PHP_NEW_EXTENSION([ketama], [ketama.c arrays.c attach.c guards.c libmemcached.c open.c report.c ring.c session.c], [$ext_shared],, [-DZEND_ENABLE_STATIC_TSRMLS_CACHE=1])
  PHP_ADD_EXTENSION_DEP([ketama], [spl])
fi
