// The parts of LuCI that the views use.

type Child = Node | string;

// LuCI also takes a lone string for the children, as HTML. These types rule that out.
declare function E(tag: string, attributes: Record<string, string | Function>, children: Child[]): HTMLElement;
declare const dom: { content(node: Node, children: Child[]): void };

declare function _(text: string): string;

interface String {
	format(...values: (string | number)[]): string;
}

declare const poll: { add(step: () => Promise<void>): void };
declare const ui: { createHandlerFn(self: object, handler: () => Promise<void>): Function };
declare const view: { extend<T extends object>(members: T): T };

declare const rpc: {
	declare<Reply>(call: { object: string; method: string; params?: string[]; reject: true }): (...params: string[]) => Promise<Reply>;
};

declare const uci: {
	get(config: string, section: string, option: string): string | null;
	sections(config: string): Record<string, string | string[] | undefined>[];
};

interface FormOption {
	readonly option: string;
	default: string;
	placeholder: string;
	rmempty: boolean;
	cfgvalue(section: string): string | undefined;
	value(value: string, title: string): void;
}

type OptionClass = 'Flag' | 'Value' | 'ListValue' | 'DynamicList' | 'DummyValue';
type SectionClass = 'TypedSection' | 'TableSection';

interface FormSection {
	anonymous: boolean;
	tab(name: string, title: string): void;
	option(kind: OptionClass, name: string, title: string, description?: string): FormOption;
	taboption(tab: string, kind: OptionClass, name: string, title: string, description?: string): FormOption;
}

interface FormMap {
	section(kind: SectionClass, type: string, title?: string): FormSection;
	parse(): Promise<void>;
	render(): Promise<Node>;
}

declare const form: { [Name in OptionClass | SectionClass]: Name } & { Map: new (config: string, title: string) => FormMap };
