# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Completion for farmemctl and farmemd. Commands, options and operands are read from --help.

# Offers the lines of standard input, quoted for the shell: units have backslashes in their names.
_farmem_offer() {
	local choice

	while IFS= read -r choice; do
		printf -v choice %q "$choice"
		[[ $choice != "$cur"* ]] || COMPREPLY+=("$choice")
	done
}

_farmem_json_names() {
	"$program" "$@" --json 2>/dev/null | grep -oP '(?<=^\[\{|\}, \{)"name": "\K[^"]*'
}

_farmem_cgroups() {
	if [[ $cur = /* ]]; then
		find /sys/fs/cgroup -mindepth 1 -type d -printf '/%P\n%p\n'
	else
		find /sys/fs/cgroup -type d -regex '.*\.\(service\|scope\|slice\)' -printf '%f\n'
	fi 2>/dev/null
}

# _farmem_value NAME: completes what the help calls NAME.
_farmem_value() {
	case $1 in
	CGROUP | UNIT) _farmem_offer < <(_farmem_cgroups) ;;
	POLICY)
		if [[ $cur = */* ]]; then
			_filedir o
		else
			_farmem_offer < <("$program" policies | grep -oP '^[a-z]\S*' && echo builtin)
		fi
		;;
	NAME) _farmem_offer < <(_farmem_json_names backend list) ;;
	FILE | DIRECTORY | TRACE) _filedir ;;
	SPEC) compopt -o nospace && _farmem_offer < <(printf '%s\n' zram block:/dev/ file:/ rdma:// tcp://) ;;
	*'|'*) _farmem_offer <<<"${1//|/$'\n'}" ;;
	KEY=VALUE)
		compopt -o nospace
		_farmem_offer < <("$program" policies --json |
			grep -oP '"name": "\K[^"]*(?=", "type")' | sed 's/$/=/' | sort -u)
		;;
	esac
}

# _farmem_takes OPTION: prints the name of its value, or its choices such as yes|no, if it has one.
_farmem_takes() {
	grep -oP -- "^ +(-., )?\\Q$1\\E \\K([A-Z]|[a-z]+\\|)\\S*(?= |$)" <<<"$help"
}

# _farmem_arguments FIRST: completes among the words from that index on.
_farmem_arguments() {
	local operands value i count=0

	for ((i = $1; i < cword; i++)); do
		if [[ ${words[i]} = -- && $help = *'-- COMMAND'* ]]; then
			_command_offset $((i + 1 + COMP_CWORD - cword))
			return
		elif [[ ${words[i]} != -* ]]; then
			((++count))
		elif value=$(_farmem_takes "${words[i]}") && ((++i == cword)); then
			_farmem_value "$value"
			return
		fi
	done
	read -ra operands < <(sed -n '1s/.*OPTION]\.\.\.//p' <<<"$help" | tr -d '[]')
	# An operand such as POLICY... may be repeated.
	if ((${#operands[@]} && count >= ${#operands[@]} - 1)) && [[ ${operands[*]} = *POLICY... ]]; then
		operands[count]=POLICY
	fi
	if [[ $cur = -* || -z ${operands[count]-} || ${operands[count]} = -- ]]; then
		_farmem_offer < <(grep -oP '^ +(-., )?\K--[a-z-]+' <<<"$help")
	else
		_farmem_value "${operands[count]}"
	fi
}

_farmem() {
	# shellcheck disable=SC2034 # _init_completion sets it
	local cur prev words cword program=$1 help commands command="" i

	_init_completion -n := || return
	help=$("$program" --help)
	commands=$(sed -nE '/^Commands:/,/^$/s/^  ([a-z]+( [a-z]+)?)  .*/\1/p' <<<"$help")
	for ((i = 1; i < cword && ${#commands}; i++)); do
		[[ ${words[i]} = -* ]] || command+=${words[i]}
		if grep -qxF -- "$command" <<<"$commands"; then
			# shellcheck disable=SC2086 # one word or two
			help=$("$program" $command --help)
			_farmem_arguments $((i + 1))
			return
		fi
		[[ ${words[i]} = -* ]] || command+=" "
	done
	if [[ -z $commands || $cur = -* ]]; then
		_farmem_arguments 1
	else
		_farmem_offer < <(grep -oP "^\\Q$command\\E\\K\\S+" <<<"$commands" | sort -u)
	fi
}

complete -F _farmem farmemctl farmemd
