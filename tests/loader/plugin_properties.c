// SPDX-License-Identifier: GPL-2.0
/* The properties of what farmem-nri parses: the runtime's frames, and a pod's annotations. */
#include <assert.h>
#include <string.h>
#include <sys/param.h>

#include "loader/base/report.h"
#include "loader/base/text.h"
#include "loader/config/config.h"
#include "nri/annotations.h"
#include "nri/frames.h"
#include "properties.h"

#define MIB (1ULL << 20)
#define POD_LIMIT (256 * MIB)

bool sample_frames(unsigned int number, struct input *input)
{
	/* One channel's message is cut in its header and in its body, around the other's. */
	static const char woven[] = "\0\0\0\1\0\0\0\3\0\0\0"
				    "\0\0\0\2\0\0\0\x0b\0\0\0\1\0\0\0\1\2\0x"
				    "\0\0\0\1\0\0\0\0"
				    "\0\0\0\1\0\0\0\x09\4\0\0\0\3\1\0ab"
				    "\0\0\0\1\0\0\0\x0c"
				    "cd\0\0\0\0\0\0\0\5\1\0";
	static const uint8_t body[MAX_SENT_FRAME_BYTES];
	const struct message message = { CHANNEL_PLUGIN, 7, MESSAGE_REQUEST, body,
					 number == 1 ? 40 : sizeof(body) };
	struct buffer frames = { 0 };

	if (number)
		frames_encode(&message, &frames);
	else
		buffer_append(&frames, woven, sizeof(woven) - 1);
	put_input(input, frames.bytes, frames.size);
	buffer_clear(&frames);
	return number <= 2;
}

static int encode_again(const struct message *message, void *out)
{
	assert(message->size <= MAX_MESSAGE_BYTES);
	frames_encode(message, out);
	return 0;
}

/* Feeds @step bytes at a time. @out gets the messages. Returns -1, or whether more is awaited. */
static int reframe(const void *bytes, size_t size, size_t step, struct buffer *out)
{
	struct frame_parser parser = { 0 };
	int result = 0;

	for (size_t done = 0; !result && done < size; done += step)
		result = frames_parse(&parser, (const uint8_t *)bytes + done,
				      MIN(step, size - done), encode_again, out);
	result = result ?: frames_are_incomplete(&parser);
	frames_reset(&parser);
	return result;
}

static bool is_same(const struct buffer *a, const struct buffer *b)
{
	return a->size == b->size && (!a->size || !memcmp(a->bytes, b->bytes, a->size));
}

/* The outcome does not depend on how reads cut the input, and what we send reads back the same. */
bool check_frames(const struct input *input)
{
	struct buffer whole = { 0 }, cut = { 0 }, again = { 0 };
	size_t step = 1 + (input->size + (uint8_t)input->bytes[input->size / 2]) % 23;
	int result = reframe(input->bytes, input->size, MAX_INPUT_BYTES, &whole);
	int cut_result = reframe(input->bytes, input->size, step, &cut);
	int again_result = reframe(whole.bytes, whole.size, MAX_INPUT_BYTES, &again);

	assert(cut_result == result && is_same(&cut, &whole));
	assert(!again_result && is_same(&again, &whole));
	buffer_clear(&whole);
	buffer_clear(&cut);
	buffer_clear(&again);
	return !result;
}

/* What follows farmem/ in the key, then = and the value. */
bool sample_annotation(unsigned int number, struct input *input)
{
	static const char *const texts[] = { "pressure=0.25%", "local=64MiB\n",	      "local= 50 %",
					     "policy=Builtin", "backend=zram, Dense", NULL };

	return texts[number] && put_input(input, texts[number], strlen(texts[number]));
}

static void check_within_rules(const json_t *settings)
{
	struct args args;

	section_args(settings, &args);
	assert(args.pressure <= 10000 && size_resolve(&args.local, 0) >= 32 * MIB);
	assert(!args.policy || !strcmp(args.policy, "builtin"));
	assert(has_word("zram dense zram,dense dense,zram", args.backend));
	assert(!args.controller && !args.settings.nr && !args.overflow);
}

/* Whatever a pod writes, it is refused with a short reason, or gets no more than the rules allow. */
bool check_annotation(const struct input *input)
{
	static const char rules[] = "[backend dense]\nspec = zram\n[backend private]\nspec = zram\n"
				    "[pods default]\nallow-backends = zram, dense\n"
				    "allow-policies = builtin\nmax-pressure = 1%\n"
				    "[pods burstable]\nmin-local = 12.5%\n";
	static json_t *config;
	size_t key_len = strcspn(input->bytes, "="), skipped = MIN(key_len + 1, input->size);
	char *key __free = format_text("farmem/%.*s", (int)key_len, input->bytes);
	Nri__Annotation annotation = { 0 }, *annotations[] = { &annotation };
	Nri__Sandbox sandbox = { 0 };
	json_auto_t *settings = NULL;
	char *problem __free = NULL;

	config = config ?: config_parse(rules, "rules");
	annotation.key = (ProtobufCBinaryData){ strlen(key), (uint8_t *)key };
	annotation.value =
		(ProtobufCBinaryData){ input->size - skipped, (uint8_t *)input->bytes + skipped };
	sandbox.n_annotations = 1;
	sandbox.annotations = annotations;
	settings = annotations_settle(config, "burstable", POD_LIMIT, &sandbox, &problem);
	assert(!settings != !problem);
	if (settings)
		check_within_rules(settings);
	else
		assert(*problem && strlen(problem) < 3 * (size_t)MAX_ANNOTATION_BYTES);
	return settings;
}
