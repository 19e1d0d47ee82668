// SPDX-License-Identifier: GPL-2.0
#include "loader/sandbox/sandbox.h"

#include <setjmp.h>
#include <signal.h>
#include <stdarg.h>
#include <sys/mman.h>
#include <sys/param.h>

#include "common/size.h"
#include "loader/base/report.h"
#include "loader/sandbox/object.h"

#define FIRST_ADDRESS (16ULL << 20)
#define END_ADDRESS (1ULL << 32)
#define GAP_BYTES (1ULL << 20)
/* A helper that calls back, as bpf_loop() does, begins another stack. */
#define MAX_NESTING 8
#define STACK_BYTES (SANDBOX_MAX_FRAMES * SANDBOX_FRAME_BYTES)

struct sandbox_world sandbox_world;

static uint64_t next_address = FIRST_ADDRESS;
static struct sandbox_cpu cpu;
static struct object *running;
static unsigned int nesting;
static char (*stacks)[STACK_BYTES];

static sigjmp_buf escape;
static char complaint[256];
static void *volatile bad_address;

enum outcome {
	OUTCOME_ABORTED = 1,
	OUTCOME_BAD_ADDRESS,
};

void *sandbox_alloc(uint64_t bytes)
{
	uint64_t size = roundup(bytes ?: 1, PAGE_BYTES);
	void *memory;

	if (bytes >= END_ADDRESS || next_address + size > END_ADDRESS) {
		record_failure(EXIT_FAILED, "the simulator has only 4 GiB for a policy's maps, its "
					    "variables and the pages' states");
		return NULL;
	}
	memory = mmap((void *)next_address, size, PROT_READ | PROT_WRITE,
		      MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE, -1, 0);
	if (memory == MAP_FAILED) {
		record_failure(EXIT_FAILED, "cannot map %s for the policy: %m", size_text(size));
		return NULL;
	}
	next_address += size + GAP_BYTES;
	return memory;
}

void sandbox_reset(void)
{
	if (next_address > FIRST_ADDRESS)
		munmap((void *)FIRST_ADDRESS, next_address - GAP_BYTES - FIRST_ADDRESS);
	next_address = FIRST_ADDRESS;
	sandbox_world = (struct sandbox_world){ 0 };
	stacks = NULL;
}

struct object *sandbox_caller(void)
{
	return running;
}

void sandbox_abort(const char *format, ...)
{
	va_list args;

	va_start(args, format);
	vsnprintf(complaint, sizeof(complaint), format, args);
	va_end(args);
	siglongjmp(escape, OUTCOME_ABORTED);
}

void jit_trap(enum jit_trap trap)
{
	if (trap == TRAP_ENDLESS)
		sandbox_abort(
			"a hook was still running after %d turns of its loops; end them sooner",
			SANDBOX_MAX_TURNS);
	if (trap == TRAP_TOO_DEEP)
		sandbox_abort("its calls go more than %d deep", SANDBOX_MAX_FRAMES);
	if (trap == TRAP_MISSING)
		sandbox_abort("it uses %s, which the simulator does not have",
			      running->links[cpu.insn].missing);
	sandbox_abort("it has an instruction that is not valid BPF");
}

/* A helper's copy may begin in the sandbox, and run up to 4 GiB past its end. */
static void catch_bad_address(int number, siginfo_t *info, void *context)
{
	const greg_t *registers = ((ucontext_t *)context)->uc_mcontext.gregs;

	if (!nesting || (uintptr_t)info->si_addr >= 2 * END_ADDRESS) {
		/* It is this program's own fault, and will happen again on return. */
		signal(number, SIG_DFL);
		return;
	}
	jit_find_insn(&running->jit, registers[REG_RIP], &cpu.insn);
	bad_address = info->si_addr;
	siglongjmp(escape, OUTCOME_BAD_ADDRESS);
}

static int blame(enum outcome outcome)
{
	char *place __free = object_place(running, cpu.insn);

	nesting = 0;
	if (outcome == OUTCOME_ABORTED)
		return fail("at %s, %s", place, complaint);
	return fail("at %s, it used a %s; the kernel's verifier would refuse that", place,
		    (uintptr_t)bad_address < PAGE_BYTES ? "NULL pointer" :
							  "pointer to memory that is not its own");
}

int sandbox_guard(int (*body)(void *), void *context)
{
	const struct sigaction action = { .sa_sigaction = catch_bad_address,
					  .sa_flags = SA_SIGINFO };
	struct sigaction before;
	int result;

	if ((uintptr_t)&cpu < 2 * END_ADDRESS)
		return fail("this farmemctl is not position-independent; build it with -fPIE -pie");
	stacks = stacks ?: sandbox_alloc(MAX_NESTING * sizeof(*stacks));
	if (!stacks)
		return -1;
	sigaction(SIGSEGV, &action, &before);
	switch (sigsetjmp(escape, true)) {
	case 0:
		result = body(context);
		break;
	case OUTCOME_ABORTED:
		result = blame(OUTCOME_ABORTED);
		break;
	default:
		result = blame(OUTCOME_BAD_ADDRESS);
	}
	sigaction(SIGSEGV, &before, NULL);
	return result;
}

uint64_t sandbox_call(struct object *object, uint32_t insn, const uint64_t args[SANDBOX_MAX_ARGS])
{
	struct sandbox_cpu caller = cpu;
	uint32_t frame;
	uint64_t result;

	if (!nesting) {
		running = object;
		cpu.turns = SANDBOX_MAX_TURNS;
	}
	if (insn >= object->nr_insns)
		sandbox_abort("it gave a callback that is no function");
	if (nesting == MAX_NESTING)
		jit_trap(TRAP_TOO_DEEP);
	if (--cpu.turns < 0)
		jit_trap(TRAP_ENDLESS);
	frame = (uintptr_t)stacks[++nesting];
	cpu.stack_limit = frame - STACK_BYTES + SANDBOX_FRAME_BYTES;
	result = jit_run(&object->jit, insn, args, frame, &cpu);
	nesting--;
	cpu.insn = caller.insn;
	cpu.stack_limit = caller.stack_limit;
	return result;
}
