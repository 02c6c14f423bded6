// The tabs above the lists.

const tabs = [...document.querySelectorAll('[role=tab]')].filter((tab) => tab instanceof HTMLButtonElement);

export const currentTab = () => tabs.find((tab) => tab.ariaSelected === 'true')?.value;

/** @param {string} name */
export function openTab(name) {
  if (name === currentTab()) return;
  for (const tab of tabs) {
    const open = tab.value === name;
    tab.ariaSelected = String(open);
    tab.tabIndex = open ? 0 : -1;
    document.getElementById(`${tab.value}-tab`)?.toggleAttribute('hidden', !open);
  }
  dispatchEvent(new Event('tabchange'));
}

tabs.forEach((tab, i) => {
  tab.addEventListener('click', () => openTab(tab.value));
  tab.addEventListener('keydown', ({ key }) => {
    if (key !== 'ArrowLeft' && key !== 'ArrowRight') return;
    const next = tabs[(i + (key === 'ArrowLeft' ? tabs.length - 1 : 1)) % tabs.length];
    next.focus();
    openTab(next.value);
  });
});
