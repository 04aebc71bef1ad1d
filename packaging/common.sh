# What install and uninstall must agree on.
# shellcheck shell=sh disable=SC2034

fail() {
  echo "$0: $1" >&2
  exit 2
}

case ${PREFIX:-} in
  /*) root=${DESTDIR:-}$PREFIX ;;
  *) fail "PREFIX must be an absolute path, not '${PREFIX:-}'" ;;
esac

soname=libpolymalloc.so.0
bash_completions=share/bash-completion/completions/polymalloc
zsh_completions=share/zsh/site-functions/_polymalloc
fish_completions=share/fish/vendor_completions.d/polymalloc.fish

# Debian's zsh leaves site-functions to /usr/local.
[ "$PREFIX" != /usr ] || [ ! -e /etc/debian_version ] || zsh_completions=share/zsh/vendor-completions/_polymalloc

# The loader finds libraries in /usr/local/lib only through its cache.
refresh_loader_cache() {
  case ${root%/} in
    /usr | /usr/local) PATH=$PATH:/sbin ldconfig || echo "$0: run ldconfig as root" >&2 ;;
  esac
}
