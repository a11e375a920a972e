#!/usr/bin/env bash
# Install FluidSynth and a soundfont if they are missing. Where that cannot be done, say what to type.
# Further arguments are commands to install too: java (17 or later), or any other from the package of its own name.
# NEEDS changes what is looked for, from "fluidsynth soundfont venv".
set -euo pipefail

if [ "$(uname -s) $(uname -m)" = "Darwin x86_64" ]; then
  echo "midimatch needs a numba that has no build for Intel Macs. Use Linux, such as in a container." >&2
  echo "On a Mac with Apple silicon, use a terminal that does not run under Rosetta." >&2
  exit 1
fi

is_java_17() { [ "$("$1" -version 2>&1 | sed -n 's/.*version "\([0-9]*\).*/\1/p')" -ge 17 ] 2>/dev/null; }
has() {
  case $1 in
    # Homebrew keeps its Java off the path, and midimatch looks for it there.
    java) is_java_17 "${JAVA_HOME:+$JAVA_HOME/bin/}java" ||
      { command -v brew >/dev/null && is_java_17 "$(brew --prefix)/opt/openjdk@17/bin/java"; } ;;
    fluidsynth) python3 -c 'import ctypes.util, sys; sys.exit(not ctypes.util.find_library("fluidsynth"))' ||
      command -v fluidsynth >/dev/null ;;
    soundfont) [ -f /usr/share/sounds/sf2/TimGM6mb.sf2 ] || compgen -G '/usr/share/soundfonts/*.sf2' >/dev/null ||
      command -v brew >/dev/null ;;
    venv) python3 -c 'import ensurepip' 2>/dev/null ;;
    *) command -v "$1" >/dev/null ;;
  esac
}
missing=()
for need in ${NEEDS:-fluidsynth soundfont venv} "$@"; do has "$need" || missing+=("$need"); done
[ ${#missing[@]} -gt 0 ] || exit 0

if command -v apt-get >/dev/null; then
  install="apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends"
  names="s/^java$/default-jre-headless/; s/^fluidsynth$/libfluidsynth3/; s/^soundfont$/timgm6mb-soundfont/; s/^venv$/python3-venv/"
elif command -v dnf >/dev/null; then
  install="dnf install -y"
  names="s/^java$/java-21-openjdk-headless/; s/^fluidsynth$/fluidsynth-libs/; s/^soundfont$/fluid-soundfont-gm/; /^venv$/d"
elif command -v brew >/dev/null; then
  install="brew install"
  names="s/^java$/openjdk@17/; s/^fluidsynth$/fluid-synth/; /^venv$/d"
else
  echo "Install these with your package manager, then try again: ${missing[*]}." >&2
  exit 1
fi
command="$install $(printf '%s\n' "${missing[@]}" | sed "$names" | xargs)"

if [ "$(id -u)" = 0 ] || [ "$install" = "brew install" ]; then
  sh -c "$command"
elif command -v sudo >/dev/null && { [ -t 0 ] || sudo -n true 2>/dev/null; }; then
  echo "Installing: sudo sh -c '$command'" >&2
  sudo sh -c "$command"
else
  echo "Run this as root, then try again: $command" >&2
  exit 1
fi
